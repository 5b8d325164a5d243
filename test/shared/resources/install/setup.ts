import { MemoryCluster } from "../../../../src/demo/kubernetes/memory-cluster.ts";
import { DEPLOYMENTS, PODS } from "../../../../src/shared/kube/objects.ts";
import { installAgent } from "../../../../src/shared/resources/install/install.ts";
import { objectKey } from "../../../../src/shared/resources/install/objects.ts";
import { NAMESPACES } from "../../../../src/shared/resources/kinds.ts";

export const READY = { phase: "Running", conditions: [{ type: "Ready", status: "True" }] };

/** The status of a pod whose image cannot be pulled, as a kubelet reports it. */
export const UNPULLABLE = {
  phase: "Pending",
  containerStatuses: [
    {
      name: "agent",
      state: {
        waiting: {
          reason: "ErrImagePull",
          message: 'failed to pull and unpack image "nosuch:1": failed to resolve reference "nosuch:1": not found',
        },
      },
    },
  ],
};

/** Whether Kubernetes' built-in `admin` role in the namespace `shop` allows a request. */
export function namespaceAdmin({ verb, resource, namespace, name }) {
  if (resource === "namespaces") return verb === "get" && name === "shop";
  if (["pods/ephemeralcontainers", "virtualservices", "httproutes"].includes(resource)) return false;
  return namespace === "shop" && (resource !== "endpointslices" || ["get", "list", "watch"].includes(verb));
}

/**
 * Builds a cluster in memory that rolls Deployments out: a new template's pod replaces the others once it is ready.
 * The image `nosuch:1` cannot be pulled, and `slow:1` never starts. `history` lists what was written and deleted.
 */
export async function clusterWithRollouts() {
  const cluster = new MemoryCluster();
  for (const name of ["shop", "db", "web"]) await cluster.create(NAMESPACES, "", { metadata: { name } });
  const history = [];
  const objects = new Map();
  let rolling = Promise.resolve();

  async function roll(namespace) {
    const template = (await cluster.get(DEPLOYMENTS, namespace, "devtunnel-agent"))?.spec.template;
    const name = `agent-${template?.metadata.annotations["devtunnel/template"]}`;
    const status =
      { "nosuch:1": UNPULLABLE, "slow:1": { phase: "Pending" } }[template?.spec.containers[0].image] ?? READY;
    const pods = (await cluster.list(PODS, { namespace })).map(({ metadata }) => metadata.name);
    if (template && !pods.includes(name)) {
      await cluster.create(PODS, namespace, { metadata: { ...template.metadata, name }, spec: template.spec, status });
    }
    if (status === READY) for (const old of pods) if (old !== name) await cluster.delete(PODS, namespace, old);
  }

  cluster.store.subscribe(({ resource, object, deleted }) => {
    const key = objectKey({ resource, ...object.metadata });
    history.push(`${deleted ? "-" : "+"}${key}`);
    if (deleted) objects.delete(key);
    else objects.set(key, { ...object, metadata: { ...object.metadata, resourceVersion: "" } });
    if (resource === DEPLOYMENTS) rolling = rolling.then(() => roll(object.metadata.namespace));
  });
  const snapshot = () => rolling.then(() => Object.fromEntries(objects));
  return { cluster, developer: cluster.limitedTo(namespaceAdmin), history, snapshot };
}

export function install(cluster, options = {}, signal = undefined) {
  return installAgent(cluster, { namespace: "shop", code: "one", ...options }, () => {}, signal);
}
