// This folder makes, finds and ends the connection, which a background daemon holds. This file is the work of
// `devtunnel connect`. Other commands reach the daemon through attach.ts if they need an existing connection, and
// through session.ts if they may make one or add something to it.
import { once } from "node:events";
import type { Daemon } from "../../daemon/serve.ts";
import { stopForwards } from "../../shared/ipc/forwarder-client.ts";
import type { ConnectionSummary } from "../../shared/protocol/daemon/api.ts";
import type { DetachedForward } from "../../shared/protocol/forwarder/api.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { UserError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { note, warn } from "../output/terminal.ts";
import { type AttachedDaemon, assertSameCluster, findDaemon, reconnectError } from "./attach.ts";
import { explainClusterNames, publishClusterNames } from "./cluster-names.ts";
import { type ConnectContext, type ConnectOptions, type NewConnection, newConnection } from "./new-connection.ts";
import { resolveConnectionConfig } from "./resolve-config.ts";
import type { GetHelper } from "./root/privileges.ts";

export type ConnectOutput = ConnectionSummary & {
  connected: true;
  alreadyConnected: boolean;
  forwards: DetachedForward[];
};

/** Connects, or joins the running connection. With --foreground, `runUntilInterrupted` holds it until Ctrl-C. */
export async function connectOrJoin(
  options: ConnectOptions,
  context: Omit<ConnectContext, "config">,
): Promise<{ connected: ConnectOutput; runUntilInterrupted(): Promise<void> | undefined }> {
  const { getHelper, signal } = context;
  const config = await resolveConnectionConfig(options);
  const running = await unlessAborted(findDaemon(), signal);
  if (running) assertSameCluster(options, running.summary, config);
  const connection: NewConnection = running
    ? { ...running, fresh: false }
    : await newConnection(options, { ...context, config });

  const { fresh, hosted } = connection;
  const summary = fresh ? connection.summary : await unlessAborted(join(options, connection, getHelper), signal);
  await explainClusterNames(summary, getHelper, options);
  const forwards = config.profile.forwards?.length
    ? await (await import("../forward/background-forwards.ts")).startProfileForwards(connection, config.profile, signal)
    : [];
  return {
    connected: { connected: true, alreadyConnected: !fresh, ...summary, forwards },
    runUntilInterrupted: () => hosted && runInForeground(signal, hosted),
  };
}

async function join(
  options: ConnectOptions,
  attached: AttachedDaemon,
  getHelper: GetHelper,
): Promise<ConnectionSummary> {
  const { namespace } = attached.summary;
  if (options.namespace && options.namespace !== namespace) {
    throw reconnectError(
      options,
      `devtunnel is connected to the namespace "${namespace}", not "${options.namespace}".`,
    );
  }
  if (options.foreground) throw reconnectError(options, "devtunnel is already connected, in another process.");
  const { injectKey: on, socksPort } = options;
  if (socksPort && !attached.summary.socks.endsWith(`:${socksPort}`)) {
    throw new UserError(`devtunnel is connected, with its proxy on ${attached.summary.socks}.`, {
      hint: `To move it, run \`devtunnel disconnect\` and connect again with --socks-port ${socksPort}.`,
    });
  }
  const { tunnel } = await attached.daemon.call("status", {});
  if (tunnel.state !== "up") {
    throw new UserError(`devtunnel is connected, but its tunnel is down. ${tunnel.reason ?? ""}`, {
      hint: "It keeps trying. To start afresh, or to log in again, run `devtunnel disconnect` and connect again.",
    });
  }
  // A connection that `run` made would otherwise end with that command. A daemon that lacks this call always stays.
  await attached.daemon.call("stay", {}).catch(ignoreError("asking the daemon to stay"));
  const summary = on === undefined ? attached.summary : await attached.daemon.call("injectKey", { on });
  return publishClusterNames({ ...attached, summary }, getHelper);
}

async function runInForeground(signal: AbortSignal, daemon: Daemon): Promise<void> {
  note("Press Ctrl-C to disconnect.");
  if (!signal.aborted) await Promise.race([once(signal, "abort"), daemon.closed]);
  await stopForwards(defaultStateDir(), ({ declared }) => declared !== undefined);
  for (const warning of (await daemon.close()).warnings) warn(warning);
  await daemon.closed;
}
