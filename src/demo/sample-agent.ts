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
  /** Whose Services it may divert. Left out: those of its own namespace. */
  namespaces?: AgentContext["namespaces"];
  /** Changes to SAMPLE_TIMING. */
  timing?: Partial<AgentTiming> | undefined;
  /** Left out: it may do everything. */
  rights?: Permissions;
  log?: AgentContext["log"] | undefined;
}

export interface SampleAgent {
  pod: Pod;
  /** What runs in the pod. */
  process: Agent;
  /** A connection to its tunnel port, as a port-forward gives one. */
  openTransport(): Promise<Duplex>;
  /** Deletes the pod with grace, so that the agent hands over or restores. */
  stop(): Promise<void>;
  /** Deletes the pod at once. The agent gets no chance to tidy up. */
  kill(): Promise<void>;
}

/** The sample's kube-proxy acts at once, so there is little to wait for. */
const SAMPLE_TIMING: AgentTiming = {
  graceMs: 5000,
  probeMs: 5000,
  lingerMs: 200,
  settleMs: 20,
  handOverMs: 200,
  drainMs: 500,
};

/** Runs the real agent in a pod of the sample cluster. */
export async function startSampleAgent(
  cluster: MemoryCluster,
  node: SampleNode,
  { namespace, namespaces = [namespace], timing, rights = () => true, log }: SampleAgentOptions,
): Promise<SampleAgent> {
  const name = `${AGENT_NAME}-${randomSuffix()}`;
  const pod = await node.addPod({ name, namespace, labels: AGENT_POD_LABELS });
  const network = node.networkOf(pod);
  let alive = true;
  const agent = await startAgent({
    cluster: cluster.limitedTo((access) => alive && rights(access)),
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
