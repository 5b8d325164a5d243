import { stopDaemon } from "../../shared/ipc/stop-daemon.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import type { ServiceArgument } from "../arguments.ts";
import { note } from "../output/terminal.ts";
import { assertFlagsMatchConnection, findDaemon } from "./attach.ts";
import type { ConnectContext, ConnectOptions, NewConnection } from "./new-connection.ts";

interface FindOrConnectOptions extends Omit<ConnectContext, "choice"> {
  /** In place of `check`: a Service and its `ports`, which must exist before an agent is installed for them. */
  service?: ServiceArgument | undefined;
  ports?: string[];
}

/** The running connection, or else a new one. Only that loads the Kubernetes client. */
export async function findOrConnect(options: ConnectOptions, plan: FindOrConnectOptions): Promise<NewConnection> {
  const { service, ports = [], signal } = plan;
  const running = await unlessAborted(findDaemon(), signal);
  if (running) {
    await assertFlagsMatchConnection(options, running.summary);
    return { ...running, fresh: false };
  }
  const [{ resolveConnectionConfig: chooseConnection }, { newConnection }, { checkService }] = await Promise.all([
    import("./resolve-config.ts"),
    import("./new-connection.ts"),
    import("./check-service.ts"),
  ]);
  // An agent usually serves only the connection's namespace, so that must be the Service's.
  const choice = await chooseConnection({ ...options, namespace: service?.namespace ?? options.namespace });
  const check: ConnectContext["check"] = service
    ? ({ client, target }) => checkService(client, { ...service, namespace: target.namespace }, ports)
    : plan.check;
  return newConnection(options, { ...plan, choice, ...(check && { check }) });
}

/** For a command that has failed. Hanging up withdraws what it was asking for, and a connection made for it ends. */
export async function abandon({ daemon, fresh }: NewConnection): Promise<void> {
  // Another command may have begun to use the connection meanwhile.
  const status = fresh ? await daemon.call("status", {}).catch(() => undefined) : undefined;
  daemon.close();
  if (!status || status.intercepts.length > 0 || status.taps.length > 0) return;
  await stopDaemon(defaultStateDir());
  note("Disconnected again.");
}
