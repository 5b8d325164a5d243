import { installAgent } from "../../shared/resources/install/install.ts";
import { agentProblem, findAgent } from "../../shared/resources/install/locate.ts";
import { chooseAgentNamespace } from "../../shared/resources/install/namespaces.ts";
import { missingPermissionsError, missingPortForwardPermission } from "../../shared/resources/install/permissions.ts";
import { waitUntilAgentReady } from "../../shared/resources/install/rollout.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { UserError } from "../../shared/util/errors.ts";
import { confirm, isInteractive, note, withSpinner } from "../output/terminal.ts";
import type { KubeSession } from "./resolve-config.ts";

interface ReadyAgent {
  namespace: string;
  /** The agent's pod, if it was ready without any waiting. */
  pod?: string | undefined;
  /** Whether this command installed the agent. */
  installed: boolean;
}

/** Finds the agent and waits until it is ready. It installs one if there is none, but never replaces one. */
export async function ensureAgent(kube: KubeSession, yes: boolean, signal: AbortSignal): Promise<ReadyAgent> {
  const { client, agentQuery } = kube;
  const found = await withSpinner("Looking for the agent", () => unlessAborted(findAgent(client, agentQuery), signal));
  if (!found) return install(kube, yes, signal);
  const { namespace } = found;
  if (!found.pod) {
    const waited = withSpinner("Waiting for the agent's pod", (progress) =>
      waitUntilAgentReady(client, namespace, progress, signal),
    );
    const problem = (await unlessAborted(waited, signal)) ? undefined : await agentProblem(client, namespace);
    if (problem) throw new UserError(problem, { hint: "See `devtunnel agent status`." });
  }
  return { namespace, pod: found.pod?.metadata.name, installed: false };
}

async function install(kube: KubeSession, yes: boolean, signal: AbortSignal): Promise<ReadyAgent> {
  const { client, agentQuery, profile, target } = kube;
  const namespace = chooseAgentNamespace(agentQuery);
  // There is no point in installing an agent that the user has no permission to reach.
  const denied = await unlessAborted(missingPortForwardPermission(client, namespace), signal);
  if (denied?.isBarred)
    throw missingPermissionsError(
      "connect",
      denied.missing,
      "Ask an admin for that permission, or choose another --namespace.",
    );

  const where = `the namespace "${namespace}" of "${target.context}"`;
  const question = `There is no agent in ${where}. Install it (one small pod, which your team shares)?`;
  if (!yes && isInteractive() && !(await confirm(question, signal))) {
    throw new UserError("devtunnel cannot connect without an agent.", {
      hint: "`devtunnel agent manifest` shows what would be installed.",
    });
  }
  const options = { namespace, namespaces: [target.namespace], image: profile.agent.image };
  const { changed } = await withSpinner("Installing the agent", (progress) =>
    installAgent(client, options, progress, signal),
  );
  if (changed) note(`Installed the agent in ${where}. \`devtunnel agent uninstall\` removes it.`);
  return { namespace, installed: changed };
}
