// Stand-ins for the Deployment and Job controllers and the kubelet, on the in-memory cluster.
import { sampleApp } from "../../../src/demo/sample-workload.ts";
import { DEPLOYMENTS, PODS } from "../../../src/shared/kube/objects.ts";
import { JOBS } from "../../../src/shared/resources/sandbox.ts";

const ownedBy = (kind, { name, uid }) => [{ apiVersion: "v1", kind, name, uid }];

/**
 * A fork's pod responds with its image, and one with the image `missing` never starts. A step succeeds unless its name
 * has `fails` in it. Returns the steps that have run, each with how many pods of forks there were at the time.
 */
export function runControllers({ cluster, node }) {
  const steps = [];
  const started = new Set();
  let count = 0;

  async function startPod(kind, { metadata, spec }) {
    const { namespace } = metadata;
    const { labels, annotations } = spec.template.metadata;
    const pod = await node.addPod({ name: `${metadata.name}-${count++}`, namespace, labels });
    const patch = (change) => cluster.patch(PODS, namespace, pod.metadata.name, change);
    await patch({ metadata: { annotations, ownerReferences: ownedBy(kind, metadata) } });
    return { pod, patch };
  }

  function neverStart({ patch }, name) {
    const state = { waiting: { reason: "ErrImageNeverPull", message: "it is not on the node" } };
    return patch({ status: { phase: "Pending", containerStatuses: [{ name, image: "missing", state }] } });
  }

  async function rollOut(deployment) {
    const { namespace, labels } = deployment.metadata;
    const old = await cluster.list(PODS, { namespace, labels });
    const { image, name } = deployment.spec.template.spec.containers[0];
    const { pod, patch } = await startPod("Deployment", deployment);
    if (image === "missing") return neverStart({ patch }, name);
    const app = sampleApp(
      image,
      node.networkOf(pod),
      labels["devtunnel/fork"].includes("products") ? "reviews" : undefined,
    );
    await node.networkOf(pod).listen(8080, (socket) => app.emit("connection", socket));
    await node.setReady(pod, true);
    for (const { metadata } of old) await cluster.delete(PODS, namespace, metadata.name);
  }

  async function runJob(job) {
    const { name, namespace, labels } = job.metadata;
    const step = job.spec.template.spec.volumes[0].secret.items[0].key;
    if (job.spec.template.spec.containers[0].image === "missing") return neverStart(await startPod("Job", job), "main");
    steps.push({ step, forks: (await cluster.list(PODS, { labels: { "devtunnel/fork": true } })).length });
    const { pod, patch } = await startPod("Job", job);
    const fails = step.includes("fails");
    if (!fails && labels["devtunnel/step"] === "create") return node.setReady(pod, true);
    // A kubelet may report a container's end before the pod's phase follows.
    const state = { terminated: { exitCode: Number(fails), message: fails ? "ERROR: no such server\n" : "" } };
    await patch({ status: { phase: fails ? "Pending" : "Succeeded", containerStatuses: [{ name: "main", state }] } });
    await cluster.patch(JOBS, namespace, name, {
      status: { conditions: [{ type: fails ? "Failed" : "Complete", status: "True" }] },
    });
  }

  const versions = new Map();
  cluster.store.subscribe(({ resource, object, deleted }) => {
    const { uid, labels } = object.metadata;
    if (deleted || !labels["devtunnel/sandbox"]) return;
    // The object may be deleted while its pod starts.
    if (resource.kind === DEPLOYMENTS.kind && versions.get(uid) !== JSON.stringify(object.spec)) {
      versions.set(uid, JSON.stringify(object.spec));
      rollOut(object).catch(() => {});
    }
    if (resource.kind === JOBS.kind && !object.spec.suspend && !started.has(uid)) {
      started.add(uid);
      runJob(object).catch(() => {});
    }
  });
  return steps;
}
