import { createHash } from "node:crypto";
import type { LocalWorkloadSpec } from "./spec.ts";

// The names and labels of what sandboxes, route groups and plugins keep in the cluster.

/** On each object of a sandbox, its pods included: the sandbox's name. */
export const SANDBOX_LABEL = "devtunnel/sandbox";

/** On a fork's objects and pods: the name of the fork's Service and Deployment. */
export const FORK_LABEL = "devtunnel/fork";

/** On a fork's pods: the name of the workload that they copy. It is there for NetworkPolicies to select. */
export const FORK_OF_LABEL = "devtunnel/fork-of";

/** A label's value is shorter than a workload's name may be. */
export function forkOfLabel(workload: string): Record<string, string> {
  return { [FORK_OF_LABEL]: workload.slice(0, 63).replace(/[.-]+$/, "") };
}

export function recordObjectName(role: "sandbox" | "routegroup" | "plugin" | "preview", name: string): string {
  const plain = `devtunnel-${role}-${name}`;
  return plain.length <= 63 ? plain : hashedName([plain]);
}

export function forkObjectName(sandbox: string, fork: string): string {
  return hashedName([sandbox, fork], "fork");
}

/** Of the resource's Service, and of the Secret with its outputs. */
export function resourceObjectName(sandbox: string, resource: string): string {
  return hashedName([sandbox, resource], "resource");
}

/** A name that suits a Service or a Job. The digest tells `a-b`, `c` from `a`, `b-c`, and long names apart. */
export function hashedName(words: string[], salt = ""): string {
  const readable = words.join("-").replaceAll(".", "-").replace(/^\d/, "x$&").slice(0, 54).replace(/-+$/, "");
  return `${readable}-${shortDigest([salt, words]).slice(0, 6)}`;
}

export function shortDigest(value: unknown): string {
  return createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 16);
}

/** What the agent asks a laptop for. The laptop keeps the address itself, so a stored sandbox cannot change it. */
export function localRouteId(routingKey: string, { port, toLocal }: LocalWorkloadSpec["mappings"][number]): string {
  return shortDigest([routingKey, port, toLocal]);
}
