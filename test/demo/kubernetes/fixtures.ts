import type { Cluster } from "../../../src/shared/kube/cluster.ts";
import { KubeObject, resource } from "../../../src/shared/kube/objects.ts";

export const CONFIG_MAPS = resource("v1", "ConfigMap", "configmaps", KubeObject);

/** The cluster that the contract suite tests, with a namespace that the suite may fill. */
export interface Subject {
  cluster: Cluster;
  /** The same cluster, for a caller without permissions. */
  stranger: Cluster;
  namespace: string;
  /** Starts a pod that is or becomes ready, and that names port 8080 `web`. */
  runPod(name: string, labels: Record<string, string>): Promise<unknown>;
  /** Starts deleting a pod that stays in the terminating state for a while. */
  terminatePod(name: string): Promise<unknown>;
}

export function service(name: string, spec: object = {}, metadata: object = {}) {
  return { metadata: { name, ...metadata }, spec: { ports: [{ name: "http", port: 80 }], ...spec } };
}

export function ownedBy(...owners: KubeObject[]) {
  return owners.map(({ apiVersion, kind, metadata: { name, uid } }) => ({ apiVersion, kind, name, uid }));
}

export function namesOf(objects: KubeObject[]) {
  return objects.map(({ metadata }) => metadata.name).sort();
}
