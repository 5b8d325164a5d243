import { UserError } from "../../shared/util/errors.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import type { GlobalOptions } from "../command.ts";
import { type AttachedDaemon, assertSameCluster, findDaemon } from "./attach.ts";
import { type ResolvedConnectionConfig, usesPortForward } from "./connection-choice.ts";
import type { KubeSession } from "./resolve-config.ts";
import { startByPortForward } from "./port-forward-connection.ts";
import type { GetHelper } from "./root/privileges.ts";
import { type DaemonLauncher, type StartedDaemon, withDaemonLauncher } from "./start-daemon.ts";

export interface ConnectOptions extends GlobalOptions {
  unprivileged?: boolean;
  yes?: boolean;
  foreground?: boolean;
  injectKey?: boolean;
  socksPort?: number;
}

export interface ConnectContext {
  choice: ResolvedConnectionConfig;
  getHelper: GetHelper;
  /** From a command that has called `withDaemonAhead` earlier still. */
  launcher?: DaemonLauncher;
  /** Runs before an agent is installed, and may only read. */
  check?(kube: KubeSession): Promise<void>;
  signal: AbortSignal;
}

export type NewConnection = AttachedDaemon & StartedDaemon;

/** Connects where no daemon runs. A failure leaves no daemon, and no agent that was installed for it. */
export async function newConnection(options: ConnectOptions, plan: ConnectContext): Promise<NewConnection> {
  const { choice, signal } = plan;
  const startWith = async (launcher: DaemonLauncher): Promise<StartedDaemon> =>
    usesPortForward(choice)
      ? startByPortForward(options, { ...plan, choice, launcher })
      : (await import("./gate-connection.ts")).startThroughGateway(plan, launcher);
  const started = await (plan.launcher ? startWith(plan.launcher) : withDaemonLauncher(options, startWith));
  const attached = await unlessAborted(findDaemon(), started.fresh ? undefined : signal);
  if (!attached) throw new UserError("The connection ended as it started.", { hint: "Run the command again." });
  if (!started.fresh) assertSameCluster(options, attached.summary, choice);
  return { ...attached, ...started };
}
