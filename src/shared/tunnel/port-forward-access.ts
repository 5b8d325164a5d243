import type { Duplex } from "node:stream";
import { AGENT_NAME, TUNNEL_PORT } from "../kube/agent-constants.ts";
import { KubeClient } from "../kube/client/client.ts";
import { hasStatus } from "../kube/cluster.ts";
import { PODS, type Pod } from "../kube/objects.ts";
import { portForward } from "../kube/port-forward/port-forward.ts";
import { type ServiceDirectory, watchServices } from "../kube/service-directory.ts";
import type { ConnectionKube } from "../protocol/daemon/api.ts";
import type { AgentLocation, FindAgentRequest } from "../protocol/daemon/launch.ts";
import { agentProblem, findAgent, readAgentObjects, readyAgentPod } from "../resources/install/locate.ts";
import { pause } from "../util/async.ts";
import { UserError } from "../util/errors.ts";
import type { Log } from "../util/log-file.ts";
import type { AgentAccess } from "./access.ts";

const MAX_PROMPT_CHARACTERS = 1000;
/** A credential plugin that takes longer may be waiting for a login, for which the command has a terminal. */
const CREDENTIAL_MS = 2000;

export interface PortForwardAccess extends AgentAccess {
  findReadyAgent(): Promise<AgentLocation | undefined>;
  /** Call this before the first `openTransport`. */
  setAgentLocation(location: AgentLocation): void;
}

/** Reaches the agent through the API server, with the user's own credentials. */
export function portForwardAccess({ profile, target, credential }: FindAgentRequest, log: Log): PortForwardAccess {
  const { context, server, namespace } = target;
  const client = new KubeClient(target, { credential, onPrompt });
  const query = { agentNamespace: profile.agent.namespace, namespace };
  let home = namespace;
  let knownPod: string | undefined;
  let directory: ServiceDirectory | undefined;
  let prompt = "";

  function onPrompt(text: string): void {
    log(`The credential plugin says: ${text.trim()}`);
    const forget = (): void => {
      prompt = "";
    };
    // This waits for the plugin run that is prompting, and does not start another.
    if (!prompt) client.exportCredential().then(forget, forget);
    prompt = (prompt + text).slice(-MAX_PROMPT_CHARACTERS);
  }

  async function findPod(): Promise<Pod> {
    const objects = await readAgentObjects(client, home);
    const gone = !objects.deployment && objects.pods.length === 0;
    const moved = gone ? await findAgent(client, query) : undefined;
    home = moved?.namespace ?? home;
    const pod = moved?.pod ?? readyAgentPod(objects);
    if (pod) return pod;
    const problem = (await agentProblem(client, home)) ?? "The agent is starting.";
    throw new UserError(problem, { hint: `See \`devtunnel agent status --namespace ${home}\`.` });
  }

  return {
    destination: { profile: profile.name, type: profile.type, context, server, namespace },
    chosenNamespaces: profile.namespaces ?? [],
    async findReadyAgent(): Promise<AgentLocation | undefined> {
      const found = await findAgent(client, query);
      return found?.pod && { agentNamespace: found.namespace, agentPod: found.pod.metadata.name };
    },
    setAgentLocation({ agentNamespace, agentPod }): void {
      [home, knownPod] = [agentNamespace, agentPod];
    },
    async openTransport(signal): Promise<Duplex> {
      const known = knownPod;
      knownPod = undefined;
      try {
        if (known) return await portForward(client, home, known, TUNNEL_PORT, signal);
      } catch (error) {
        if (!hasStatus(error, 404)) throw error;
      }
      const { metadata } = await findPod();
      return portForward(client, metadata.namespace, metadata.name, TUNNEL_PORT, signal);
    },
    async watchServices(onChange, signal): Promise<void> {
      directory = await watchServices(client, { namespace, namespaces: profile.namespaces }, onChange, signal);
    },
    async labelAgent(key, pod): Promise<void> {
      try {
        await client.patch(PODS, pod.namespace, pod.name, { metadata: { labels: { [key]: AGENT_NAME } } });
      } catch (cause) {
        if (!hasStatus(cause, 403)) throw cause;
        throw new UserError(
          `The Service selects by "${key}", which the agent's pod lacks, and you may not patch pods in "${pod.namespace}".`,
          {
            hint: `Ask an admin to run: kubectl -n ${pod.namespace} label pod ${pod.name} ${key}=${AGENT_NAME}`,
            cause,
          },
        );
      }
    },
    async kube(): Promise<ConnectionKube> {
      // A failure is not logged, because a plugin's output may hold a secret. The command then runs the plugin itself.
      const current = await Promise.race([client.exportCredential().catch(() => {}), pause(CREDENTIAL_MS)]);
      return { profile, target, credential: current ?? undefined };
    },
    notices(): string[] {
      const stale = directory?.problem();
      return [
        ...(prompt.trim() ? [`The credential plugin says: ${prompt.trim()}`] : []),
        ...(stale ? [`The list of Services may be incomplete. ${stale}`] : []),
      ];
    },
    resync: () => client.resync(),
    close: () => client.close(),
  };
}
