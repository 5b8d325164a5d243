// A model of how a mesh's proxy chooses among routes, written from the two specifications. Patterns run on RE2.
import { RE2JS } from "re2js";

interface Request {
  host?: string;
  port?: number;
  target?: string;
  headers?: Record<string, string>;
  /** The labels of the calling pod. */
  from?: Record<string, string>;
  gateway?: string;
}

const compiled = new Map();

export function matchesRe2(expression: string, text: string) {
  if (!compiled.has(expression)) compiled.set(expression, RE2JS.compile(expression));
  return compiled.get(expression).matches(text);
}

function parts({ host = "products", port = 80, target = "/", headers = {}, from = {}, gateway = "mesh" }: Request) {
  const [path, search = ""] = target.split(/\?(.*)/s);
  // Envoy takes a parameter's first value, and does not decode it.
  const query = Object.fromEntries(
    search
      .split("&")
      .map((pair) => pair.split(/=(.*)/s))
      .reverse(),
  );
  return { host, port, path, query, headers, from, gateway };
}

function matchesText({ exact, prefix, regex }, text) {
  if (text === undefined) return false;
  if (regex !== undefined) return matchesRe2(regex, text);
  return prefix === undefined ? text === exact : text.startsWith(prefix);
}

/** Routes a request as Istio does, by the first matching route of the first VirtualService for the host. */
export function byIstio(objects, request: Request) {
  const { host, port, path, query, headers, from, gateway } = parts(request);
  const short = (name) => name.replace(/\.shop\.svc\.cluster\.local$/, "");
  const applies = ({ spec: { hosts = [], gateways = ["mesh"] } }) =>
    gateways.includes(gateway) && hosts.some((each) => ["*", short(host)].includes(short(each)));
  const object = objects.find(applies);
  if (!object) return { to: short(host), set: {} };
  const all = (wanted = {}, given) => Object.entries(wanted).every(([name, text]) => matchesText(text, given[name]));
  const takes = (match) =>
    (match.port ?? port) === port &&
    (!match.gateways || match.gateways.includes(gateway)) &&
    (!match.authority || matchesText(match.authority, host)) &&
    (!match.uri || matchesText(match.uri, path)) &&
    Object.entries(match.sourceLabels ?? {}).every(([name, value]) => from[name] === value) &&
    all(match.headers, headers) &&
    all(match.queryParams, query);
  const route = object.spec.http.find(({ match }) => !match?.length || match.some(takes));
  const { host: to = "404", subset } = route?.route[0].destination ?? {};
  return { to: short(to) + (subset ? `/${subset}` : ""), set: route?.headers?.request?.set ?? {} };
}

/** Routes a request as the Gateway API does: the most specific match wins, and in a tie the oldest HTTPRoute's. */
export function byGateway(objects, request: Request) {
  const { host, port, path, query, headers } = parts(request);
  const attached = objects.filter(({ spec }) =>
    spec.parentRefs.some(
      (parent) => parent.kind === "Service" && parent.name === host && (parent.port ?? port) === port,
    ),
  );
  if (attached.length === 0) return { to: host, set: {} };
  const all = (wanted = [], given) =>
    wanted.every(({ type, name, value }) =>
      matchesText(type === "RegularExpression" ? { regex: value } : { exact: value }, given[name]),
    );
  const takes = ({ path: { type, value }, ...match }) =>
    (type === "Exact" ? path === value : `${path}/`.startsWith(value.replace(/\/?$/, "/"))) &&
    all(match.headers, headers) &&
    all(match.queryParams, query);
  const rank = ({ path, headers = [], queryParams = [] }) =>
    (path.type === "Exact" ? 1e9 : 0) + path.value.length * 1e4 + headers.length * 100 + queryParams.length;
  const [best] = attached
    .flatMap(({ spec }) => spec.rules)
    .flatMap((rule) =>
      (rule.matches ?? [{}]).map((match) => ({ rule, match: { path: { type: "PathPrefix", value: "/" }, ...match } })),
    )
    .filter(({ match }) => takes(match))
    .sort((a, b) => rank(b.match) - rank(a.match));
  const set = best?.rule.filters?.[0].requestHeaderModifier.set ?? [];
  return {
    to: best?.rule.backendRefs[0].name ?? "404",
    set: Object.fromEntries(set.map(({ name, value }) => [name, value])),
  };
}
