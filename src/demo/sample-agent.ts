import type { Duplex } from "node:stream";
import { type Agent, type AgentContext, type AgentTiming, startAgent } from "../agent/agent.ts";
import { AGENT_NAME, TUNNEL_PORT } from "../shared/kube/agent-constants.ts";
import { PODS, type Pod } from "../shared/kube/objects.ts";
import { AGENT_POD_LABELS } from "../shared/resources/install/deployment.ts";
import { type MemoryCluster, type Permissions, randomSuffix } from "./kubernetes/memory-cluster.ts";
import { NODE_NAME, type SampleNode } from "./kubernetes/node.ts";
import { CLUSTER_DOMAIN } from "./kubernetes/service-network.ts";

export interface SampleAgentOptions {
  namespace: string;
  /** The namespaces whose Services the agent may divert. The default is its own namespace. */
  namespaces?: AgentContext["namespaces"];
  /** Overrides for some of the values in SAMPLE_TIMING. */
  timing?: Partial<AgentTiming> | undefined;
  /** The agent's RBAC permissions. By default it may do everything. */
  permissions?: Permissions;
  log?: AgentContext["log"] | undefined;
}

export interface SampleAgent {
  pod: Pod;
  /** The agent that runs in the pod. */
  process: Agent;
  /** Connects to the agent's tunnel port, as a port-forward would. */
  openTransport(): Promise<Duplex>;
  /** Deletes the pod gracefully, so that the agent hands its Services over to another pod or restores them. */
  stop(): Promise<void>;
  /** Deletes the pod immediately, as in a crash. The agent gets no chance to clean up. */
  kill(): Promise<void>;
}

/** These delays are short because the simulated kube-proxy applies changes immediately. */
const SAMPLE_TIMING: AgentTiming = {
  graceMs: 5000,
  probeMs: 5000,
  attachMs: 5000,
  lingerMs: 200,
  settleMs: 20,
  handOverMs: 200,
  drainMs: 500,
};

/** Runs the real agent in a pod of the sample cluster. */
export async function startSampleAgent(
  cluster: MemoryCluster,
  node: SampleNode,
  { namespace, namespaces = [namespace], timing, permissions = () => true, log }: SampleAgentOptions,
): Promise<SampleAgent> {
  const name = `${AGENT_NAME}-${randomSuffix()}`;
  const pod = await node.addPod({ name, namespace, labels: AGENT_POD_LABELS });
  const network = node.networkOf(pod);
  let alive = true;
  const agent = await startAgent({
    cluster: cluster.limitedTo((access) => alive && permissions(access)),
    network,
    pod: { name, namespace, uid: pod.metadata.uid, address: network.address, node: NODE_NAME },
    namespaces,
    clusterDomain: CLUSTER_DOMAIN,
    timing: { ...SAMPLE_TIMING, ...timing },
    log: (text) => alive && log?.(text),
  });
  await network.listen(TUNNEL_PORT, (socket) => agent.accept(socket));

  return {
    pod: await node.setReady(pod, true),
    process: agent,
    openTransport: () => network.connect({ address: network.address, port: TUNNEL_PORT }),
    stop: () => node.terminate(pod, () => agent.stop()),
    async kill() {
      alive = false;
      network.close();
      agent.close();
      await cluster.delete(PODS, namespace, name);
    },
  };
}
