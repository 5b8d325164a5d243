// The names and labels of the Kubernetes objects that belong to sandboxes, route groups and plugins.
import { createHash } from "node:crypto";
import type { LocalWorkloadSpec } from "./spec.ts";

/** The label on every object of a sandbox, including its pods. Its value is the sandbox's name. */
export const SANDBOX_LABEL = "devtunnel/sandbox";

/** The label on a fork's objects and pods. Its value is the name of the fork's Service and Deployment. */
export const FORK_LABEL = "devtunnel/fork";

/** The label on a fork's pods that names the workload they copy. It exists so that NetworkPolicies can select forks. */
export const FORK_OF_LABEL = "devtunnel/fork-of";

/** Returns the FORK_OF_LABEL for a workload. The name is cut, because a label's value has at most 63 characters. */
export function forkOfLabel(workload: string): Record<string, string> {
  return { [FORK_OF_LABEL]: workload.slice(0, 63).replace(/[.-]+$/, "") };
}

/** Returns the name of the Service that stores a record, or of the ConfigMap that stores a plugin. */
export function recordObjectName(role: "sandbox" | "routegroup" | "plugin" | "preview", name: string): string {
  const plain = `devtunnel-${role}-${name}`;
  return plain.length <= 63 ? plain : hashedName([plain]);
}

/** Returns the name of a fork's Service and Deployment. */
export function forkObjectName(sandbox: string, fork: string): string {
  return hashedName([sandbox, fork], "fork");
}

/** Returns the name of a resource's Service, which is also the name of the Secret that holds its outputs. */
export function resourceObjectName(sandbox: string, resource: string): string {
  return hashedName([sandbox, resource], "resource");
}

/**
 * Joins words into a valid name for a Service or a Job. The digest at the end keeps names distinct when they are cut,
 * or when different words join to the same text, as `a-b` + `c` and `a` + `b-c` do.
 */
export function hashedName(words: string[], salt = ""): string {
  const readable = words.join("-").replaceAll(".", "-").replace(/^\d/, "x$&").slice(0, 54).replace(/-+$/, "");
  return `${readable}-${shortDigest([salt, words]).slice(0, 6)}`;
}

export function shortDigest(value: unknown): string {
  return createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 16);
}

/**
 * Returns the id under which the agent opens streams to a laptop for one port mapping. The laptop looks up the address
 * by this id in its own files, so editing the sandbox in the cluster cannot redirect traffic on the laptop.
 */
export function localRouteId(routingKey: string, { port, toLocal }: LocalWorkloadSpec["mappings"][number]): string {
  return shortDigest([routingKey, port, toLocal]);
}
