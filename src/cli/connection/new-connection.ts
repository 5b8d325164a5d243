import { messageOf, UserError } from "../../base/errors.ts";
import { unlessAborted } from "../../base/waiting.ts";
import { defaultStateDir } from "../../files/state-folder.ts";
import { uninstallAgent } from "../../install/uninstall.ts";
import type { GlobalOptions } from "../options.ts";
import { note, step, warn } from "../output/terminal.ts";
import type { GetHelper } from "../root/privileges.ts";
import { type Attached, assertSameCluster, findDaemon } from "./attach.ts";
import { type ConnectionChoice, isByPortForward } from "./connection-choice.ts";
import { type Choice, type KubeSession, withKube } from "./kube-session.ts";
import { readyAgent } from "./ready-agent.ts";
import { type StartDaemon, type Started, withDaemonAhead } from "./start-daemon.ts";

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
  startDaemon?: StartDaemon;
  /** Runs before an agent is installed, and may only read. */
  check?(kube: KubeSession): Promise<void>;
  signal: AbortSignal;
}

export type NewConnection = Attached & Started;

/** After a longer wait, as for a password, the agent's pod may be shutting down, and would still take a tunnel. */
const FRESH_MS = 1000;

/** Connects where no daemon runs. A failure leaves no daemon, and no agent that was installed for it. */
export async function newConnection(options: ConnectOptions, plan: ConnectPlan): Promise<NewConnection> {
  const { choice, signal } = plan;
  const startWith = async (startDaemon: StartDaemon): Promise<Started> =>
    isByPortForward(choice)
      ? startByPortForward(options, { ...plan, choice }, startDaemon)
      : (await import("./gate-connection.ts")).startThroughGate(plan, startDaemon);
  const started = await (plan.startDaemon ? startWith(plan.startDaemon) : withDaemonAhead(options, startWith));
  const attached = await unlessAborted(findDaemon(), started.fresh ? undefined : signal);
  if (!attached) throw new UserError("The connection ended as it started.", { hint: "Run the command again." });
  if (!started.fresh) assertSameCluster(options, attached.summary, choice);
  return { ...attached, ...started };
}

function startByPortForward(
  options: ConnectOptions,
  plan: ConnectPlan & { choice: Choice },
  startDaemon: StartDaemon,
): Promise<Started> {
  const { context, server, namespace } = plan.choice.target;
  note(`Connecting to the context "${context}" (${server}), namespace "${namespace}".`);
  return withKube(plan.choice, (kube) => start(options, plan, kube, startDaemon), plan.signal);
}

async function start(
  options: ConnectOptions,
  { getHelper, check, signal }: ConnectPlan,
  kube: KubeSession,
  startDaemon: StartDaemon,
): Promise<Started> {
  const { client, profile, target } = kube;
  if (check) await step("Checking the Service", () => unlessAborted(check(kube), signal));
  const agent = await readyAgent(kube, options.yes === true, signal);
  const seenAt = Date.now();
  try {
    const { address: helperAddress } = await unlessAborted(getHelper(), signal);
    const credential = await unlessAborted(client.exportCredential(), signal);
    const found = { agentNamespace: agent.namespace, agentPod: Date.now() - seenAt < FRESH_MS ? agent.pod : undefined };
    return await startDaemon(
      { profile, target, credential, ...found, stateDir: defaultStateDir(), helperAddress },
      signal,
    );
  } catch (error) {
    if (agent.installed) {
      await step("Removing the agent again", (progress) => uninstallAgent(client, agent.namespace, progress)).then(
        () => note("Removed the agent again."),
        (failure: unknown) => warn(`The agent stays installed. ${messageOf(failure)}`),
      );
    }
    throw error;
  }
}
