// Turns failed requests to the API server into errors that tell the user what to do.

import * as v from "valibot";
import { describeNetworkFailure } from "../../net/network-failure.ts";
import { codeOf, messageOf } from "../../util/errors.ts";
import { oneLine } from "../../util/one-line.ts";
import { KubeError, type ResourceAccess } from "../cluster.ts";
import type { KubeTarget } from "../config/target.ts";

const Status = v.object({ message: v.string() });

/**
 * Matches the API server's message for a denial by any authorizer. Admission and quotas also use 403, but with other
 * messages.
 */
const MISSING_PERMISSION =
  /User "(?<user>[^"]*)" cannot (?<verb>\S+) resource "(?<resource>[^"]+)" in API group "(?<group>[^"]*)"(?: in the namespace "(?<namespace>[^"]+)")?/;

const WEB_SOCKET_SUBRESOURCES = /^pods\/(portforward|exec)$/;

export function clusterUnreachableError(target: KubeTarget, cause: unknown): KubeError {
  const code = codeOf(cause) ?? "";
  const proxy = target.proxy ? ` through the proxy ${new URL(target.proxy).host}` : "";
  const reason = describeNetworkFailure(cause);
  return new KubeError(
    0,
    `Cannot reach the cluster of context "${target.context}" at ${target.server}${proxy}: ${reason}.`,
    {
      hint: hintFor(code, target),
      code: "unreachable",
      cause,
    },
  );
}

function hintFor(code: string, { proxy }: KubeTarget): string {
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID") return "Set the cluster's tls-server-name in your kubeconfig.";
  if (/CERT|UNABLE_TO_/.test(code)) return "Check the cluster's certificates in your kubeconfig, or fetch it again.";
  if (proxy) return "Check the proxy: it comes from the kubeconfig's proxy-url, or from HTTPS_PROXY and NO_PROXY.";
  return "Check that it is running and that your network or VPN is up, or choose another with --context.";
}

export function unusableCredentialsError(target: KubeTarget, cause: unknown): KubeError {
  return new KubeError(0, `Cannot use the credentials of context "${target.context}": ${oneLine(messageOf(cause))}.`, {
    hint: "Check its certificate, key and token in your kubeconfig, or fetch it again.",
    cause,
  });
}

/** The error for a response that did not come from an API server, such as a login page. */
export function notKubernetesError(target: KubeTarget, detail: string): KubeError {
  return new KubeError(0, `${target.server} does not respond like a Kubernetes API server: ${oneLine(detail)}.`, {
    hint: `Check the server of context "${target.context}", and any proxy or login page in front of it.`,
  });
}

export function errorFromResponse(
  target: KubeTarget,
  status: number,
  body: string,
  access: ResourceAccess | undefined,
): KubeError {
  const reason = reasonIn(body);
  const detail = reason || `the API server responded with status ${status}`;
  if (status === 401) {
    return new KubeError(status, `The cluster of context "${target.context}" does not accept your credentials.`, {
      hint: "They may have expired. Log in to the cluster again, and retry.",
    });
  }
  const missing = status === 403 ? MISSING_PERMISSION.exec(detail)?.groups : undefined;
  if (missing) {
    const { user, verb = "", resource = "", group = "", namespace } = missing;
    return missingPermissionError(`User "${user}"`, { verb, resource, group, namespace });
  }
  if (!access) return new KubeError(status, `A request to context "${target.context}" failed: ${detail}.`);
  const subject = `The user of context "${target.context}"`;
  const isWebSocket = WEB_SOCKET_SUBRESOURCES.test(access.resource);
  if (status === 403 && (!reason || /^forbidden$/i.test(reason))) return missingPermissionError(subject, access);
  // After "get" is allowed, Kubernetes 1.35 also checks a WebSocket as "create", and denies that without a reason.
  if (status === 403 && isWebSocket && reason.endsWith("is forbidden:"))
    return missingPermissionError(subject, { ...access, verb: "create" });
  return new KubeError(status, `Cannot ${describe(isWebSocket ? { ...access, verb: "open" } : access)}: ${detail}.`);
}

/** Turns what a node's container runtime writes to the error stream of a port-forward into a phrase. */
export function describeForwardFailure(runtimeError: string): string {
  if (/connection refused/i.test(runtimeError)) return "nothing listens there, on the pod's loopback";
  return /connection reset|broken pipe/i.test(runtimeError) ? "the pod reset the connection" : oneLine(runtimeError);
}

function missingPermissionError(subject: string, access: ResourceAccess): KubeError {
  const { verb, resource, namespace } = access;
  const role = namespace ? `a Role in "${namespace}"` : "a ClusterRole";
  const hint =
    WEB_SOCKET_SUBRESOURCES.test(resource) && (verb === "get" || resource !== "pods/portforward")
      ? `A WebSocket is checked as "get" on ${resource}, and on newer clusters as "create" too: ask an admin for ${role} with both.`
      : `Ask an admin for ${role} that allows "${verb}" on ${resource}.`;
  return new KubeError(403, `${subject} may not ${describe({ ...access, name: "" })}.`, {
    hint,
    code: "missing-right",
  });
}

function describe({ verb, resource, namespace, name }: ResourceAccess): string {
  return `${verb} ${resource}${name ? ` "${name}"` : ""} ${namespace ? `in namespace "${namespace}"` : "across the cluster"}`;
}

function reasonIn(body: string): string {
  try {
    return oneLine(v.parse(Status, JSON.parse(body)).message);
  } catch {
    // The kubelet responds with plain text, which is worth showing. A load balancer's HTML page is not.
    return /^\s*[<{]/.test(body) ? "" : oneLine(body);
  }
}
