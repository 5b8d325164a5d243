import type { IncomingHttpHeaders } from "node:http";
import type { Duplex } from "node:stream";
import { isPodReady, PODS, type Pod } from "../shared/kube/objects.ts";
import { UserError } from "../shared/util/errors.ts";
import { MemoryCluster } from "./kubernetes/memory-cluster.ts";
import { SampleNode } from "./kubernetes/node.ts";
import type { PodNetwork } from "./kubernetes/pod-network.ts";
import { type SampleAgent, type SampleAgentOptions, startSampleAgent } from "./sample-agent.ts";
import {
  fetchFrom,
  type SampleResponse,
  type SampleWorkload,
  type SampleWorkloadOptions,
  startWorkload,
} from "./sample-workload.ts";

export const SAMPLE_NAMESPACE = "shop";

export interface SampleCluster {
  cluster: MemoryCluster;
  node: SampleNode;
  /** The agent that it started with. */
  agent: SampleAgent;
  workloads: Record<"frontend" | "products" | "reviews", SampleWorkload>;
  /** The network of a pod that only calls others. */
  client: PodNetwork;
  networkOf(pod: Pod): PodNetwork;
  /** One GET from the client pod, on a new connection. */
  fetch(url: string, headers?: IncomingHttpHeaders): Promise<SampleResponse>;
  addWorkload(plan: Omit<SampleWorkloadOptions, "namespace"> & { namespace?: string }): Promise<SampleWorkload>;
  /** Another agent pod, by default set up like the first. */
  addAgent(plan?: Partial<SampleAgentOptions>): Promise<SampleAgent>;
  /** To the newest agent that is ready. */
  openTransport(): Promise<Duplex>;
  close(): Promise<void>;
}

/** A cluster in this process: frontend → products → reviews, each adding a line to the answer, and an agent. */
export async function startSampleCluster(firstAgent: Partial<SampleAgentOptions> = {}): Promise<SampleCluster> {
  const namespace = SAMPLE_NAMESPACE;
  const cluster = new MemoryCluster();
  const node = new SampleNode(cluster);
  const agents: SampleAgent[] = [];

  const addWorkload: SampleCluster["addWorkload"] = (plan) => startWorkload(cluster, node, { namespace, ...plan });

  async function addAgent(plan: Partial<SampleAgentOptions> = {}): Promise<SampleAgent> {
    const agent = await startSampleAgent(cluster, node, { namespace, ...firstAgent, ...plan });
    agents.push(agent);
    return agent;
  }

  async function openTransport(): Promise<Duplex> {
    const agent = agents.findLast(({ pod: { metadata } }) => {
      const pod = cluster.store.get(PODS, metadata.namespace, metadata.name);
      return pod && isPodReady(pod);
    });
    if (!agent) throw new UserError("No agent is ready in the sample cluster.");
    return agent.openTransport();
  }

  async function close(): Promise<void> {
    await Promise.all(agents.map((agent) => agent.kill()));
    node.close();
  }

  try {
    const client = node.networkOf(await node.addPod({ name: "client", namespace, labels: { app: "client" } }));
    return {
      cluster,
      node,
      workloads: {
        reviews: await addWorkload({ name: "reviews" }),
        products: await addWorkload({ name: "products", replicas: 2, next: "reviews" }),
        frontend: await addWorkload({ name: "frontend", next: "products" }),
      },
      agent: await addAgent(),
      client,
      networkOf: (pod) => node.networkOf(pod),
      fetch: (url, headers) => fetchFrom(client, url, headers),
      addWorkload,
      addAgent,
      openTransport,
      close,
    };
  } catch (error) {
    await close();
    throw error;
  }
}
