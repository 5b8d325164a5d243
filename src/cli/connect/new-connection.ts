import { UserError } from "../../shared/util/errors.ts";
import { unlessAborted } from "../../shared/util/waiting.ts";
import type { GlobalOptions } from "../options.ts";
import { type Attached, assertSameCluster, findDaemon } from "./attach.ts";
import { type ConnectionChoice, isByPortForward } from "./connection-choice.ts";
import type { KubeSession } from "./kube-session.ts";
import { startByPortForward } from "./port-forward-connection.ts";
import type { GetHelper } from "./root/privileges.ts";
import { type Launcher, type Started, withDaemonAhead } from "./start-daemon.ts";

export interface ConnectOptions extends GlobalOptions {
  unprivileged?: boolean;
  yes?: boolean;
  foreground?: boolean;
  injectKey?: boolean;
  socksPort?: number;
}

export interface ConnectPlan {
  choice: ConnectionChoice;
  getHelper: GetHelper;
  /** From a command that has called `withDaemonAhead` earlier still. */
  launcher?: Launcher;
  /** Runs before an agent is installed, and may only read. */
  check?(kube: KubeSession): Promise<void>;
  signal: AbortSignal;
}

export type NewConnection = Attached & Started;

/** Connects where no daemon runs. A failure leaves no daemon, and no agent that was installed for it. */
export async function newConnection(options: ConnectOptions, plan: ConnectPlan): Promise<NewConnection> {
  const { choice, signal } = plan;
  const startWith = async (launcher: Launcher): Promise<Started> =>
    isByPortForward(choice)
      ? startByPortForward(options, { ...plan, choice, launcher })
      : (await import("./gate-connection.ts")).startThroughGate(plan, launcher);
  const started = await (plan.launcher ? startWith(plan.launcher) : withDaemonAhead(options, startWith));
  const attached = await unlessAborted(findDaemon(), started.fresh ? undefined : signal);
  if (!attached) throw new UserError("The connection ended as it started.", { hint: "Run the command again." });
  if (!started.fresh) assertSameCluster(options, attached.summary, choice);
  return { ...attached, ...started };
}
