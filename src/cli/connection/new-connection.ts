import { existsSync } from "node:fs";
import { codeOf, messageOf, UserError } from "../../base/errors.ts";
import { unlessAborted } from "../../base/waiting.ts";
import { ALREADY_RUNNING } from "../../daemon/api.ts";
import type { Daemon } from "../../daemon/serve.ts";
import { defaultStateDir } from "../../files/state-folder.ts";
import { uninstallAgent } from "../../install/uninstall.ts";
import type { GlobalOptions } from "../options.ts";
import { note, step, warn } from "../output/terminal.ts";
import type { GetHelper } from "../root/privileges.ts";
import { type Attached, assertSameCluster, findDaemon } from "./attach.ts";
import { type ConnectionChoice, isByPortForward } from "./connection-choice.ts";
import { type Choice, type KubeSession, withKube } from "./kube-session.ts";
import { readyAgent } from "./ready-agent.ts";
import { hostDaemon, spawnDaemon, type WaitingDaemon } from "./start-daemon.ts";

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
  /** Runs before an agent is installed, and may only read. */
  check?(kube: KubeSession): Promise<void>;
  signal: AbortSignal;
}

export interface NewConnection extends Attached {
  /** False if another command's daemon came first. */
  fresh: boolean;
  /** The daemon, if it runs in this process. */
  hosted?: Daemon | undefined;
}

/** Connects where no daemon runs. A failure leaves no daemon, and no agent that was installed for it. */
export async function newConnection(options: ConnectOptions, plan: ConnectPlan): Promise<NewConnection> {
  const { choice, signal } = plan;
  const started = isByPortForward(choice)
    ? await startByPortForward(options, plan, choice)
    : await (await import("./gate-connection.ts")).startThroughGate(options, plan);
  const attached = await unlessAborted(findDaemon(), started.fresh ? undefined : signal);
  if (!attached) throw new UserError("The connection ended as it started.", { hint: "Run the command again." });
  if (!started.fresh) assertSameCluster(options, attached.summary, choice);
  return { ...attached, ...started };
}

async function startByPortForward(
  options: ConnectOptions,
  plan: ConnectPlan,
  choice: Choice,
): ReturnType<typeof start> {
  const { context, server, namespace } = choice.target;
  note(`Connecting to the context "${context}" (${server}), namespace "${namespace}".`);
  // A first connection that fails must not even leave a state folder.
  const daemon = !options.foreground && existsSync(defaultStateDir()) ? spawnDaemon(defaultStateDir()) : undefined;
  return withKube(choice, (kube) => start(options, plan, kube, daemon), plan.signal).finally(daemon?.dismiss);
}

async function start(
  options: ConnectOptions,
  { getHelper, check, signal }: ConnectPlan,
  kube: KubeSession,
  daemon: WaitingDaemon | undefined,
): Promise<Omit<NewConnection, keyof Attached>> {
  const { client, profile, target } = kube;
  if (check) await step("Checking the Service", () => unlessAborted(check(kube), signal));
  const agent = await readyAgent(kube, options.yes === true, signal);
  try {
    const { address: helperAddress } = await unlessAborted(getHelper(), signal);
    const credential = await unlessAborted(client.exportCredential(), signal);
    const stateDir = defaultStateDir();
    const launch = { profile, target, credential, agentNamespace: agent.namespace, stateDir, helperAddress };
    if (options.foreground) return { fresh: true, hosted: await hostDaemon(launch, signal) };
    await step("Opening the tunnel", () => (daemon ?? spawnDaemon(stateDir)).start(launch, signal));
    return { fresh: true };
  } catch (error) {
    if (codeOf(error) === ALREADY_RUNNING) return { fresh: false };
    if (agent.installed) {
      await step("Removing the agent again", (progress) => uninstallAgent(client, agent.namespace, progress)).then(
        () => note("Removed the agent again."),
        (failure: unknown) => warn(`The agent stays installed. ${messageOf(failure)}`),
      );
    }
    throw error;
  }
}
