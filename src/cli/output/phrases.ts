import { describeMatcher, type RouteRule } from "../../shared/net/routing/rule.ts";
import type {
  ConnectionSummary,
  InterceptResult,
  InterceptStatus,
  LeaveResult,
} from "../../shared/protocol/daemon/api.ts";
import { displayName, workloadOfServiceName } from "../../shared/protocol/router/workload-name.ts";
import type { DivertResult, ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import type { Paint } from "./print.ts";
import { pluralize, shellQuote, tableWithHeading } from "./text.ts";

// Phrases that several commands print.

/** Names a Service as `products.shop`, or a workload as `deployment/worker.shop`. Commands accept both as printed. */
export function serviceText({ service, namespace }: ServiceName): string {
  return `${displayName(service)}.${namespace}`;
}

export function servicePortText(route: ServiceName & { port: number }): string {
  return `${serviceText(route)}:${route.port}`;
}

/** Describes a route's matchers other than its key, as the flags that would create them. */
export function matcherFlagsText({ matchers, match, all }: RouteRule): string {
  const every = match === "all" && matchers.length > 1 ? ["--match all"] : [];
  return [...matchers.map(describeMatcher), ...every, ...(all ? ["--all"] : [])].join(" ");
}

export function paintState(state: string, paint: Paint): string {
  if (state === "active") return paint.green(state);
  return state === "failed" ? paint.red(state) : paint.yellow(state);
}

/** Returns the state to show after a route in a headline, or nothing if the route is active. */
export function stateSuffix(state: string): string {
  return state === "active" ? "" : ` (${state})`;
}

export function warningLine(text: string, paint: Paint): string {
  return `${paint.yellow("!")} ${text}`;
}

/**
 * Formats routes as a table, or as no lines if there are none. The last cell of each row is the `matcherFlagsText` of
 * its rule. That column has a heading only if some row fills it.
 */
export function routesTable(heading: string[], rows: string[][], paint: Paint): string[] {
  const also = rows.some((row) => row.at(-1)) ? "ALSO TAKES" : "";
  return rows.length > 0 ? tableWithHeading([...heading, also], rows, paint) : [];
}

export function clusterNamesText({ hosts }: ConnectionSummary): string {
  return hosts.published ? `${pluralize(hosts.count, "name")} in the hosts file` : "only through the proxy";
}

export function proxyExample({ socks, namespace }: ConnectionSummary): string {
  return `curl --proxy socks5h://${socks} http://SERVICE.${namespace}/`;
}

export function routingKeyText({ key, injectKey }: ConnectionSummary): string {
  return injectKey ? `${key}, added to your HTTP requests to cluster names` : key;
}

/** Returns a curl command that sends one request with the route's key. */
export function curlForRoute(
  { service, namespace, port, key }: Pick<InterceptStatus, "service" | "namespace" | "port" | "key">,
  summary: ConnectionSummary | undefined,
): string {
  const short = `${service}.${namespace}`;
  const direct = summary && [short, `${short}.svc`].find((name) => isPublished(name, summary));
  return curlForUrl(`http://${direct ?? short}${port === 80 ? "" : `:${port}`}/`, key, summary);
}

/** Returns a curl command for a URL in the cluster. It uses the proxy if the hosts file lacks the URL's host. */
export function curlForUrl(url: string, key: string, summary: ConnectionSummary | undefined): string {
  const proxy =
    summary && !isPublished(new URL(url).hostname, summary) ? ["--proxy", `socks5h://${summary.socks}`] : [];
  return ["curl", ...proxy, "-H", `x-devtunnel-key: ${key}`, url].map((word) => shellQuote(word)).join(" ");
}

function isPublished(name: string, { hosts }: ConnectionSummary): boolean {
  return hosts.published && !hosts.skipped.some((skipped) => skipped.name === name);
}

/** Returns undefined if no curl command would work, as for a port that does not speak HTTP. */
export function curlForIntercept(
  intercept: InterceptStatus,
  result: InterceptResult,
  summary: ConnectionSummary,
): string | undefined {
  const isNotHttp = intercept.rule.all && result.notHttp?.includes(intercept.port);
  return isNotHttp || !isReachedByName(result, intercept.port) ? undefined : curlForRoute(intercept, summary);
}

/**
 * Whether a request to the Service's name and port arrives where it is taken. A workload has no name in DNS, and the name
 * of a headless Service leads to the pods without translating the port.
 */
export function isReachedByName({ diversion, workload }: DivertResult, port: number): boolean {
  if (workloadOfServiceName(diversion.service)) return false;
  return workload.clusterIP !== "None" || workload.podPorts.includes(port);
}

export function leftRouteLines({ left }: LeaveResult): string[] {
  return left.map((route) => `Left ${servicePortText(route)} (key ${route.key}).`);
}
