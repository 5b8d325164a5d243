import type { IncomingMessage, ServerResponse } from "node:http";
import type { ServiceEntry } from "../../shared/kube/service-entries.ts";
import { type NameRules, planNames, TOP_LEVEL_DOMAINS } from "../names/plan.ts";

const PATH = "/proxy.pac";

export function autoConfigUrl(proxyAddress: string): string {
  return `http://${proxyAddress}${PATH}`;
}

/**
 * Writes a proxy auto-config (PAC) script, which tells a browser to send cluster names to the proxy and everything else
 * directly. Browsers cache the script for a long time, so it matches whole namespaces where it can. That way it also
 * covers Services that are created later.
 */
export function autoConfigScript(entries: readonly ServiceEntry[], rules: NameRules, proxyAddress: string): string {
  const { targets } = planNames(entries, rules);
  const namespaces = new Set([rules.namespace, ...targets.map(({ id }) => id.slice(id.lastIndexOf(".") + 1))]);
  // A namespace named like a top-level domain, such as `dev`, must not capture every site in that domain.
  const own = [...namespaces].filter((namespace) => !TOP_LEVEL_DOMAINS.has(namespace) && namespace !== "localhost");
  const endings = ["svc", `svc.${rules.clusterDomain}`, ...own].map((ending) => `.${ending}`);
  const others = targets.flatMap(({ names }) => names.filter((name) => !endings.some((end) => name.endsWith(end))));
  return `function FindProxyForURL(url, host) {
  var endings = ${JSON.stringify(endings)};
  var names = ${JSON.stringify(others)};
  var name = host.toLowerCase().replace(/\\.$/, "");
  var isOurs = names.indexOf(name) >= 0;
  for (var i = 0; i < endings.length; i++) isOurs = isOurs || name.slice(-endings[i].length) === endings[i];
  return isOurs ? "PROXY ${proxyAddress}" : "DIRECT";
}
`;
}

/**
 * Serves the script if the request asks for it, and returns whether it did. A web page cannot use this to learn the
 * cluster's names: only a loopback Host header is accepted, and the content type stops a page from running the script.
 */
export function serveAutoConfig(request: IncomingMessage, response: ServerResponse, script: () => string): boolean {
  const isForScript = request.url?.split("?")[0] === PATH && request.method === "GET";
  if (!isForScript || !/^(?:127\.0\.0\.1|localhost):\d+$/i.test(request.headers.host ?? "")) return false;
  response.writeHead(200, {
    "Content-Type": "application/x-ns-proxy-autoconfig",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
  });
  response.end(script());
  return true;
}
