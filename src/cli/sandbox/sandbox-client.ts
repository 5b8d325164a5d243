import { hostname } from "node:os";
import { chooseClusterAndNamespace } from "../../shared/config/gateway-profile.ts";
import type { ConnectionSummary } from "../../shared/protocol/daemon/api.ts";
import { newIdentity, userName } from "../../shared/protocol/daemon/identity.ts";
import type { DaemonLaunch } from "../../shared/protocol/daemon/launch.ts";
import type { PreviewCall } from "../../shared/protocol/preview/calls.ts";
import type { SandboxCall } from "../../shared/protocol/sandbox/calls.ts";
import { findAgent } from "../../shared/resources/install/locate.ts";
import { fetchGatewayDirectory } from "../../shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../shared/tunnel/gateway-target.ts";
import { createAgentAccess } from "../../shared/tunnel/create-access.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { type AttachedDaemon, findDaemon, flagsMatchConnection } from "../connect/attach.ts";
import { resolveConnectionConfig, usesPortForward } from "../connect/connection-choice.ts";
import { kubeConfigOfConnection } from "../connect/connection-config.ts";
import { type KubeSession, kubeConfigOfProfile, type ResolvedConfig, withKube } from "../connect/resolve-config.ts";
import { ensureAgent } from "../connect/ensure-agent.ts";
import type { GlobalOptions } from "../command.ts";
import { callsOverOwnTunnel, previewsThroughDaemon, sandboxesThroughDaemon } from "./sandbox-agent.ts";

/** A way to an agent's sandboxes. */
export interface SandboxClient {
  agent: SandboxCall;
  previews: PreviewCall;
  namespace: string;
  /** The running connection, if the way leads through that. */
  connection?: ConnectionSummary;
  /** The user's Kubernetes credentials for the same cluster, if the profile has any. */
  kube(): Promise<ResolvedConfig | undefined>;
}

interface SandboxClientOptions {
  /** Installs an agent where there is none. `yes` spares the question, and `check` may refuse first. */
  install?: { yes: boolean; signal: AbortSignal; check?(kube: KubeSession): Promise<void> };
}

/** Goes through the running connection if the command means that one. Otherwise it starts no daemon. */
export async function withSandboxClient<T>(
  options: GlobalOptions,
  work: (reach: SandboxClient) => Promise<T>,
  plan: SandboxClientOptions = {},
): Promise<T> {
  const attached = await findDaemon();
  if (attached && (await connectsToRequestedAgent(options, attached))) return work(sandboxClientFor(attached, options));
  const choice = await resolveConnectionConfig(options);
  const stateDir = defaultStateDir();
  const using = async (launch: DaemonLaunch, namespace: string, kube: SandboxClient["kube"]): Promise<T> => {
    const { close, ...calls } = callsOverOwnTunnel(
      await createAgentAccess(launch, () => {}),
      newIdentity(userName(), hostname()).name,
    );
    return work({ ...calls, namespace, kube }).finally(close);
  };

  if (!usesPortForward(choice)) {
    const target = await loadGatewayTarget(choice.profile, process.env);
    const profile = chooseClusterAndNamespace(
      choice.profile,
      await fetchGatewayDirectory(target, plan.install?.signal),
      target.url,
    );
    const hasKube = Boolean(profile.kubeconfig || profile.kubeContext);
    return using({ profile, stateDir }, profile.namespace ?? "default", async () =>
      hasKube ? kubeConfigOfProfile(profile) : undefined,
    );
  }
  return withKube(choice, async (kube) => {
    const { client, profile, target, agentQuery } = kube;
    const { install } = plan;
    await install?.check?.(kube);
    const agent = install ? await ensureAgent(kube, install.yes, install.signal) : await findAgent(client, agentQuery);
    if (!agent) {
      throw new UserError(
        `There is no agent for the namespace "${target.namespace}" of "${target.context}", and so no sandbox.`,
        {
          hint: "Choose another --namespace, or apply one.",
          code: "no-agent",
        },
      );
    }
    const given = { profile, target, credential: await client.exportCredential() };
    return using({ ...given, agentNamespace: agent.namespace, stateDir }, target.namespace, async () => given);
  });
}

export function sandboxClientFor(attached: AttachedDaemon, { namespace }: GlobalOptions): SandboxClient {
  return {
    agent: sandboxesThroughDaemon(attached),
    previews: previewsThroughDaemon(attached),
    namespace: namespace ?? attached.summary.namespace,
    connection: attached.summary,
    kube: () =>
      kubeConfigOfConnection(attached).catch((error: unknown) =>
        codeOf(error) === "no-kube" ? undefined : Promise.reject(error),
      ),
  };
}

/** A connection in another namespace may have another agent. */
async function connectsToRequestedAgent(options: GlobalOptions, { summary }: AttachedDaemon): Promise<boolean> {
  const isOtherNamespace = (options.namespace ?? summary.namespace) !== summary.namespace;
  if (isOtherNamespace && summary.agent?.namespace === summary.namespace && summary.type === "PortForward")
    return false;
  return flagsMatchConnection(options, summary);
}

export function emptyIfNoAgent(error: unknown): never[] {
  if (codeOf(error) !== "no-agent") throw error;
  return [];
}
