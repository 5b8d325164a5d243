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
  /** The agent that was started together with the cluster. */
  agent: SampleAgent;
  workloads: Record<"frontend" | "products" | "reviews", SampleWorkload>;
  /** The network of a pod that serves nothing and is used only to call other pods. */
  client: PodNetwork;
  networkOf(pod: Pod): PodNetwork;
  /** Sends one GET request from the client pod, on a new connection. */
  fetch(url: string, headers?: IncomingHttpHeaders): Promise<SampleResponse>;
  addWorkload(options: Omit<SampleWorkloadOptions, "namespace"> & { namespace?: string }): Promise<SampleWorkload>;
  /** Starts another agent pod. By default it has the same options as the first. */
  addAgent(options?: Partial<SampleAgentOptions>): Promise<SampleAgent>;
  /** Connects to the tunnel port of the newest agent that is ready. */
  openTransport(): Promise<Duplex>;
  close(): Promise<void>;
}

/**
 * Starts an in-process cluster with an agent and three services. frontend calls products, which calls reviews, and each
 * adds one line to the response.
 */
export async function startSampleCluster(firstAgent: Partial<SampleAgentOptions> = {}): Promise<SampleCluster> {
  const namespace = SAMPLE_NAMESPACE;
  const cluster = new MemoryCluster();
  const node = new SampleNode(cluster);
  const agents: SampleAgent[] = [];

  const addWorkload: SampleCluster["addWorkload"] = (options) =>
    startWorkload(cluster, node, { namespace, ...options });

  async function addAgent(options: Partial<SampleAgentOptions> = {}): Promise<SampleAgent> {
    const agent = await startSampleAgent(cluster, node, { namespace, ...firstAgent, ...options });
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
