import type { KubeClient } from "../../shared/kube/client/client.ts";
import type { AgentLocation } from "../../shared/protocol/daemon/launch.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { note, warn, withSpinner } from "../output/terminal.ts";
import { type KubeSession, type ResolvedConfig, withKube } from "./resolve-config.ts";
import type { ConnectContext, ConnectOptions } from "./new-connection.ts";
import type { DaemonLauncher, StartedDaemon } from "./start-daemon.ts";

type PortForwardContext = ConnectContext & { choice: ResolvedConfig; launcher: DaemonLauncher };

/** After a longer wait, as for a password, the agent's pod may be shutting down, and would still take a tunnel. */
const AGENT_POD_TRUSTED_MS = 1000;

/** Starts a daemon that reaches the agent through the API server. A failure leaves no agent that was installed for it. */
export async function startByPortForward(options: ConnectOptions, plan: PortForwardContext): Promise<StartedDaemon> {
  const { choice, launcher, check, signal } = plan;
  const { profile, target } = choice;
  note(`Connecting to the context "${target.context}" (${target.server}), namespace "${target.namespace}".`);
  // Mostly the agent is ready. If the daemon finds it so, this process need not even load a Kubernetes client.
  // A credential plugin must run here, where it has the terminal, and may have to again if its first answer is refused.
  const search = { profile, target, stateDir: defaultStateDir() };
  const place = check || target.user?.exec ? undefined : await launcher.findAgent?.(search, signal);
  if (place) return launch(plan, place);
  return withKube(choice, (kube) => prepareAndLaunch(options, plan, kube), signal);
}

async function prepareAndLaunch(
  options: ConnectOptions,
  plan: PortForwardContext,
  kube: KubeSession,
): Promise<StartedDaemon> {
  const { check, signal } = plan;
  const { client } = kube;
  if (check) await withSpinner("Checking the Service", () => unlessAborted(check(kube), signal));
  const { ensureAgent: readyAgent } = await import("./ensure-agent.ts");
  const { namespace, pod, installed } = await readyAgent(kube, options.yes === true, signal);
  try {
    return await launch(plan, { agentNamespace: namespace, agentPod: pod }, client);
  } catch (error) {
    if (installed) {
      const { uninstallAgent } = await import("../../shared/resources/install/uninstall.ts");
      await withSpinner("Removing the agent again", (progress) => uninstallAgent(client, namespace, progress)).then(
        () => note("Removed the agent again."),
        (failure: unknown) => warn(`The agent stays installed. ${messageOf(failure)}`),
      );
    }
    throw error;
  }
}

async function launch(
  { choice: { profile, target }, launcher, getHelper, signal }: PortForwardContext,
  { agentNamespace, agentPod }: AgentLocation,
  client?: KubeClient,
): Promise<StartedDaemon> {
  const seenAt = Date.now();
  const { address: helperAddress } = await unlessAborted(getHelper(), signal);
  const credential = client && (await unlessAborted(client.exportCredential(), signal));
  const place = { agentNamespace, agentPod: Date.now() - seenAt < AGENT_POD_TRUSTED_MS ? agentPod : undefined };
  return launcher.start({ profile, target, credential, ...place, stateDir: defaultStateDir(), helperAddress }, signal);
}
