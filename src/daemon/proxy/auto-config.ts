import type { IncomingMessage, ServerResponse } from "node:http";
import type { ServiceEntry } from "../../shared/kube/service-entries.ts";
import { type NameRules, planNames, TOP_LEVEL_DOMAINS } from "../names/plan.ts";

const PATH = "/proxy.pac";

export function autoConfigUrl(proxyAddress: string): string {
  return `http://${proxyAddress}${PATH}`;
}

/**
 * A browser's proxy auto-config script: cluster names go to the proxy, and all else as before. Browsers keep it for
 * long, so it names whole namespaces where it can, and later Services work too.
 */
export function autoConfigScript(entries: readonly ServiceEntry[], rules: NameRules, proxyAddress: string): string {
  const { targets } = planNames(entries, rules);
  const namespaces = new Set([rules.namespace, ...targets.map(({ id }) => id.slice(id.lastIndexOf(".") + 1))]);
  // A namespace such as `dev` must not take every site of that domain.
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
 * Answers a request for the script, and returns whether it was one. A web page cannot learn the names from it: its own
 * host name is refused, and the type keeps it from being run as a script.
 */
export function serveAutoConfig(request: IncomingMessage, response: ServerResponse, script: () => string): boolean {
  const isAsked = request.url?.split("?")[0] === PATH && request.method === "GET";
  if (!isAsked || !/^(?:127\.0\.0\.1|localhost):\d+$/i.test(request.headers.host ?? "")) return false;
  response.writeHead(200, {
    "Content-Type": "application/x-ns-proxy-autoconfig",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
  });
  response.end(script());
  return true;
}
