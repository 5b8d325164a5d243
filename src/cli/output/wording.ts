import { describeMatcher } from "../../shared/net/routing/describe.ts";
import type { Rule } from "../../shared/net/routing/rule.ts";
import type { Intercept, Intercepted, Left, Summary } from "../../shared/protocol/daemon/api.ts";
import { counted, headedTable, shellWord } from "./plain-text.ts";
import type { Paint } from "./print.ts";

// Phrases that several commands print.

export function portOf({ service, namespace, port }: Pick<Intercept, "service" | "namespace" | "port">): string {
  return `${service}.${namespace}:${port}`;
}

/** What a route takes besides its key, as the flags that ask for it. */
export function extrasOf({ matchers, match, all }: Rule): string {
  const every = match === "all" && matchers.length > 1 ? ["--match all"] : [];
  return [...matchers.map(describeMatcher), ...every, ...(all ? ["--all"] : [])].join(" ");
}

export function paintState(state: string, paint: Paint): string {
  if (state === "active") return paint.green(state);
  return state === "failed" ? paint.red(state) : paint.yellow(state);
}

/** Follows a route in a headline, and is empty if all is well. */
export function stateSuffix(state: string): string {
  return state === "active" ? "" : ` (${state})`;
}

export function remarkLine(text: string, paint: Paint): string {
  return `${paint.yellow("!")} ${text}`;
}

/** The last cell of each row is `extrasOf` its rule, and has a heading only where there are any. No rows, no lines. */
export function routesTable(heading: string[], rows: string[][], paint: Paint): string[] {
  const also = rows.some((row) => row.at(-1)) ? "ALSO TAKES" : "";
  return rows.length > 0 ? headedTable([...heading, also], rows, paint) : [];
}

export function namesOf({ hosts }: Summary): string {
  return hosts.published ? `${counted(hosts.count, "name")} in the hosts file` : "only through the proxy";
}

export function proxyUse({ socks, namespace }: Summary): string {
  return `curl --proxy socks5h://${socks} http://SERVICE.${namespace}/`;
}

export function keyUse({ key, injectKey }: Summary): string {
  return injectKey ? `${key}, added to your HTTP requests to cluster names` : key;
}

/** A command that sends one request with the route's key. */
export function curlLine(
  { service, namespace, port, key }: Pick<Intercept, "service" | "namespace" | "port" | "key">,
  summary: Summary | undefined,
): string {
  const short = `${service}.${namespace}`;
  const direct = summary && [short, `${short}.svc`].find((name) => isPublished(name, summary));
  return curlTo(`http://${direct ?? short}${port === 80 ? "" : `:${port}`}/`, key, summary);
}

/** The same for a URL in the cluster. It names the connection's proxy if the hosts file lacks the URL's host. */
export function curlTo(url: string, key: string, summary: Summary | undefined): string {
  const proxy =
    summary && !isPublished(new URL(url).hostname, summary) ? ["--proxy", `socks5h://${summary.socks}`] : [];
  return ["curl", ...proxy, "-H", `x-devtunnel-key: ${key}`, url].map((word) => shellWord(word)).join(" ");
}

function isPublished(name: string, { hosts }: Summary): boolean {
  return hosts.published && !hosts.skipped.some((skipped) => skipped.name === name);
}

/** There is none for a port that was taken whole because it does not speak HTTP. */
export function curlToTry(intercept: Intercept, { notHttp }: Intercepted, summary: Summary): string | undefined {
  return intercept.rule.all && notHttp?.includes(intercept.port) ? undefined : curlLine(intercept, summary);
}

export function leftLines({ left }: Left): string[] {
  return left.map((route) => `Left ${portOf(route)} (key ${route.key}).`);
}
