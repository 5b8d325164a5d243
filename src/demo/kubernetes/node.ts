import { PODS, type Pod } from "../../shared/kube/objects.ts";
import { addressPool } from "./admission.ts";
import type { MemoryCluster } from "./memory-cluster.ts";
import { ClusterNetwork, PodNetwork } from "./pod-network.ts";

export const NODE_NAME = "sample";

interface SamplePodOptions {
  name: string;
  namespace: string;
  labels: Record<string, string>;
  ports?: { name?: string; containerPort: number }[];
  /** Gives the pod the DNS name `<name>.<subdomain>`, where `subdomain` is the name of a headless Service. */
  subdomain?: string | undefined;
}

/** Stands in for the kubelet: gives each sample pod a network, and reports the pod's status. */
export class SampleNode {
  readonly #cluster: MemoryCluster;
  readonly #clusterNetwork: ClusterNetwork;
  readonly #newAddress = addressPool("10.244");
  readonly #networks = new Map<string, PodNetwork>();

  constructor(cluster: MemoryCluster) {
    this.#cluster = cluster;
    this.#clusterNetwork = new ClusterNetwork(cluster.store);
    cluster.store.subscribe(({ object: { metadata }, deleted }) => {
      if (deleted) this.#networks.get(metadata.uid)?.close();
    });
  }

  /** Creates a pod that is running but not yet ready. Deleting the Pod object closes the pod's network. */
  async addPod({ name, namespace, labels, ports = [], subdomain }: SamplePodOptions): Promise<Pod> {
    const podIP = this.#newAddress();
    const pod = await this.#cluster.create(PODS, namespace, {
      metadata: { name, labels },
      spec: { nodeName: NODE_NAME, containers: [{ name: "app", ports }], subdomain, hostname: subdomain && name },
      status: { phase: "Running", podIP },
    });
    this.#networks.set(pod.metadata.uid, new PodNetwork(this.#clusterNetwork, namespace, podIP));
    return pod;
  }

  networkOf({ metadata }: Pod): PodNetwork {
    const network = this.#networks.get(metadata.uid);
    if (!network) throw new Error(`The pod ${metadata.name} does not run on this node.`);
    return network;
  }

  setReady({ metadata }: Pod, ready: boolean): Promise<Pod> {
    const conditions = [{ type: "Ready", status: ready ? "True" : "False" }];
    return this.#cluster.patch(PODS, metadata.namespace, metadata.name, { status: { conditions } });
  }

  /** Marks the pod as terminating while `shutDown` runs, then deletes it. */
  async terminate({ metadata: { namespace, name } }: Pod, shutDown: () => Promise<void>): Promise<void> {
    if (!(await this.#cluster.get(PODS, namespace, name))) return;
    await this.#cluster.patch(PODS, namespace, name, { metadata: { deletionTimestamp: new Date().toISOString() } });
    await shutDown();
    await this.#cluster.delete(PODS, namespace, name);
  }

  close(): void {
    for (const network of this.#networks.values()) network.close();
  }
}
