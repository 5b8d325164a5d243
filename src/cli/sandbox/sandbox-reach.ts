import { hostname } from "node:os";
import { settle } from "../../shared/config/gate-place.ts";
import type { Summary } from "../../shared/protocol/daemon/api.ts";
import { newIdentity, userName } from "../../shared/protocol/daemon/identity.ts";
import type { Launch } from "../../shared/protocol/daemon/launch.ts";
import type { PreviewCall } from "../../shared/protocol/preview/calls.ts";
import type { SandboxCall } from "../../shared/protocol/sandbox/calls.ts";
import { findAgent } from "../../shared/resources/install/locate.ts";
import { readDirectory } from "../../shared/tunnel/gate-client.ts";
import { gateTargetOf } from "../../shared/tunnel/gate-target.ts";
import { accessFor } from "../../shared/tunnel/launch-access.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { type Attached, findDaemon, isMeant } from "../connect/attach.ts";
import { chooseConnection, isByPortForward } from "../connect/connection-choice.ts";
import { connectionChoice } from "../connect/connection-kube.ts";
import { type Choice, type KubeSession, kubeChoice, withKube } from "../connect/kube-session.ts";
import { readyAgent } from "../connect/ready-agent.ts";
import type { GlobalOptions } from "../options.ts";
import { overOwnTunnel, previewsThroughDaemon, throughDaemon } from "./sandbox-agent.ts";

/** A way to an agent's sandboxes. */
export interface Reach {
  agent: SandboxCall;
  previews: PreviewCall;
  namespace: string;
  /** The running connection, if the way leads through that. */
  connection?: Summary;
  /** The user's Kubernetes credentials for the same cluster, if the profile has any. */
  kube(): Promise<Choice | undefined>;
}

interface ReachPlan {
  /** Installs an agent where there is none. `yes` spares the question, and `check` may refuse first. */
  install?: { yes: boolean; signal: AbortSignal; check?(kube: KubeSession): Promise<void> };
}

/** Goes through the running connection if the command means that one. Otherwise it starts no daemon. */
export async function withSandboxes<T>(
  options: GlobalOptions,
  work: (reach: Reach) => Promise<T>,
  plan: ReachPlan = {},
): Promise<T> {
  const attached = await findDaemon();
  if (attached && (await leadsToMeantAgent(options, attached))) return work(reachThrough(attached, options));
  const choice = await chooseConnection(options);
  const stateDir = defaultStateDir();
  const using = async (launch: Launch, namespace: string, kube: Reach["kube"]): Promise<T> => {
    const { close, ...calls } = overOwnTunnel(
      await accessFor(launch, () => {}),
      newIdentity(userName(), hostname()).name,
    );
    return work({ ...calls, namespace, kube }).finally(close);
  };

  if (!isByPortForward(choice)) {
    const target = await gateTargetOf(choice.profile, process.env);
    const profile = settle(choice.profile, await readDirectory(target, plan.install?.signal), target.url);
    const hasKube = Boolean(profile.kubeconfig || profile.kubeContext);
    return using({ profile, stateDir }, profile.namespace ?? "default", async () =>
      hasKube ? kubeChoice(profile) : undefined,
    );
  }
  return withKube(choice, async (kube) => {
    const { client, profile, target, agentQuery } = kube;
    const { install } = plan;
    await install?.check?.(kube);
    const agent = install ? await readyAgent(kube, install.yes, install.signal) : await findAgent(client, agentQuery);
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

export function reachThrough(attached: Attached, { namespace }: GlobalOptions): Reach {
  return {
    agent: throughDaemon(attached),
    previews: previewsThroughDaemon(attached),
    namespace: namespace ?? attached.summary.namespace,
    connection: attached.summary,
    kube: () =>
      connectionChoice(attached).catch((error: unknown) =>
        codeOf(error) === "no-kube" ? undefined : Promise.reject(error),
      ),
  };
}

/** A connection in another namespace may have another agent. */
async function leadsToMeantAgent(options: GlobalOptions, { summary }: Attached): Promise<boolean> {
  const isOtherNamespace = (options.namespace ?? summary.namespace) !== summary.namespace;
  if (isOtherNamespace && summary.agent?.namespace === summary.namespace && summary.type === "PortForward")
    return false;
  return isMeant(options, summary);
}

export function noneWithoutAgent(error: unknown): never[] {
  if (codeOf(error) !== "no-agent") throw error;
  return [];
}
