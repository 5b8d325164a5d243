import { MemoryCluster } from "../../../src/demo/kubernetes/memory-cluster.ts";
import { SampleNode } from "../../../src/demo/kubernetes/node.ts";
import { PODS } from "../../../src/shared/kube/objects.ts";
import { clusterContract } from "./cluster-contract.ts";

const namespace = "contract";
const cluster = new MemoryCluster();
const node = new SampleNode(cluster);

clusterContract(() => ({
  cluster,
  namespace,
  stranger: cluster.limitedTo(() => false),
  async runPod(name, labels) {
    await node.setReady(
      await node.addPod({ name, namespace, labels, ports: [{ name: "web", containerPort: 8080 }] }),
      true,
    );
  },
  terminatePod: (name) =>
    cluster.patch(PODS, namespace, name, { metadata: { deletionTimestamp: new Date().toISOString() } }),
}));
