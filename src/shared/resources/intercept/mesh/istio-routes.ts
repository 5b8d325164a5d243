import { ROLE_LABEL } from "../../../kube/agent-pod.ts";
import { bracketed } from "../../../net/host-and-port.ts";
import { UserError } from "../../../util/errors.ts";
import { literal } from "../../../util/patterns.ts";
import { entryName } from "../companions.ts";
import { type Condition, isWithin } from "./conditions.ts";
import { atOrBelow, oneOf, whole } from "./expressions.ts";
import { type Demand, MARK_HEADER, markOf, nameIn } from "./mesh-kind.ts";
import type { HttpRoute, Match, VirtualService } from "./virtual-service-schema.ts";

// Our routes in a VirtualService are named `devtunnel:SERVICE:PLACE:PURPOSE`. Those of the place `host` lead the list
// and take the Service's own callers. Those of `route` stand just before a route that leads to it from elsewhere.

const MOST_MATCHES = 1000;
const MESH = "mesh";

/** The Service and place of a route of ours. */
export function labelOf({ name = "" }: HttpRoute): { service: string; place: string } | undefined {
  const [, service, place] = /^devtunnel:([^:]+):(host|route|default)\b/.exec(name) ?? [];
  return service && place ? { service, place } : undefined;
}

export function hostOf(demand: Demand, name: string = demand.service.metadata.name): string {
  return `${name}.${demand.service.metadata.namespace}.svc.${demand.clusterDomain}`;
}

/** Once a VirtualService has any HTTP route, a request that matches none gets a 404. */
export function defaultRoute(service: string, host: string): HttpRoute {
  return { name: `devtunnel:${service}:default`, route: [{ destination: { host } }] };
}

/** Whether sidecars apply it to the Service's callers. */
export function governs({ spec: { hosts = [], gateways = [] } }: VirtualService, demand: Demand): boolean {
  const covers = (host: string): boolean =>
    host.startsWith("*") ? hostOf(demand).endsWith(host.slice(1)) : isService(host, demand);
  return (gateways.length === 0 || gateways.includes(MESH)) && hosts.some(covers);
}

/** `routes`, which hold none of this Service's, with ours among them. */
export function withMatches(object: VirtualService, routes: HttpRoute[], demand: Demand): HttpRoute[] {
  const { service } = nameIn(demand);
  const { hosts = [], gateways = [] } = object.spec;
  const isShared = hosts.some((host) => !isService(host, demand));
  const hasGateways = gateways.some((gateway) => gateway !== MESH);
  const isGoverning = governs(object, demand);
  const needsShadows = !isGoverning || isShared || hasGateways;
  const all = routes.flatMap((route, index): HttpRoute[] =>
    needsShadows && !labelOf(route) ? [...shadows(route, demand, index), route] : [route],
  );
  if (isGoverning) {
    if (routes.length === 0 && isShared) {
      throw new UserError(
        `The VirtualService ${object.metadata.name} has other hosts and no HTTP route, so one for ${service} would cut those off.`,
        { hint: `Give ${service} a VirtualService of its own.` },
      );
    }
    const scope = { ...(isShared && { authority: authorityOf(demand) }), ...(hasGateways && { gateways: [MESH] }) };
    // Services that share the object keep one order, or each would move ahead of the other for ever.
    const ahead = all.filter((route) => labelOf(route)?.place === "host" && (labelOf(route)?.service ?? "") < service);
    all.splice(ahead.length, 0, ...hostRoutes(scope, demand));
    if (routes.length === 0) all.push(defaultRoute(service, hostOf(demand)));
  }
  if (
    all.filter((route) => labelOf(route)?.service === service).flatMap(({ match = [] }) => match).length > MOST_MATCHES
  ) {
    throw new UserError(`The VirtualService ${object.metadata.name} would need over ${MOST_MATCHES} matches.`, {
      hint: "Use fewer matchers, or divert by --via selector.",
    });
  }
  return all;
}

export function hostRoutes(scope: Match, demand: Demand): HttpRoute[] {
  const { service } = nameIn(demand);
  return demand.ports.flatMap(({ port, conditions }) => {
    const base = { ...scope, port };
    const pods = [{ destination: { host: hostOf(demand), port: { number: port } } }];
    const match = [...conditions, demand.probe].flatMap<Match>((condition) => narrowed(base, condition) ?? []);
    return [
      { name: `devtunnel:${service}:host:${port}-passed-on`, match: [passedOn(base, demand)], route: pods },
      { name: `devtunnel:${service}:host:${port}-keyed`, match, ...toAgent({}, port, demand) },
    ];
  });
}

/** For a route that leads only to a port of the Service: the same with a key, leading to the agent. */
function shadows(original: HttpRoute, demand: Demand, index: number): HttpRoute[] {
  const { route = [], rewrite, corsPolicy } = original;
  const [only, ...more] = demand.service.spec.ports;
  const leadsTo = (port: number): boolean =>
    route.every(
      ({ destination: to }) =>
        isService(to?.host ?? "", demand) && (to?.port?.number ?? (more.length === 0 && only?.port)) === port,
    );
  const wanted = route.length > 0 ? demand.ports.find(({ port }) => leadsTo(port)) : undefined;
  if (!wanted) return [];
  const bases = original.match?.length ? original.match : [{}];
  // A path is asked of the request as the agent sees it, which is after the rewrite.
  const conditions = wanted.conditions.filter(({ path }) => !(rewrite && path));
  const match = bases.flatMap((base) => conditions.flatMap<Match>((condition) => narrowed(base, condition) ?? []));
  const name = `devtunnel:${nameIn(demand).service}:route:${index}`;
  const kept = { ...(rewrite ? { rewrite } : {}), ...(corsPolicy ? { corsPolicy } : {}) };
  return [
    { name: `${name}-passed-on`, match: bases.map((base) => passedOn(base, demand)), route },
    { name: `${name}-keyed`, match, ...kept, ...toAgent(original, wanted.port, demand) },
  ];
}

function toAgent({ headers }: HttpRoute, port: number, demand: Demand): HttpRoute {
  const name = nameIn(demand);
  const set = { ...headers?.request?.set, [MARK_HEADER]: markOf(name) };
  return {
    headers: { ...headers, request: { ...headers?.request, set } },
    route: [{ destination: { host: hostOf(demand, entryName(name.service)), port: { number: port } } }],
  };
}

/** A sidecar routes by `Host`, whichever address the agent has dialled. */
function passedOn(base: Match, demand: Demand): Match {
  return {
    ...base,
    headers: { ...base.headers, [MARK_HEADER]: { exact: markOf(nameIn(demand)) } },
    sourceLabels: { ...base.sourceLabels, [ROLE_LABEL]: "agent" },
  };
}

/** What meets both, if one match can say so. */
function narrowed(base: Match, { headers, query, path }: Condition): Match | undefined {
  const clashes = (ours: object, theirs: object = {}): boolean => Object.keys(ours).some((name) => name in theirs);
  if (clashes(headers, base.headers) || clashes(query, base.queryParams)) return undefined;
  const uri = path ? narrowedUri(base.uri, path) : (base.uri ?? (path === "" ? { prefix: "/" } : undefined));
  if (path && !uri) return undefined;
  return {
    ...base,
    ...(uri && { uri }),
    ...(Object.keys(headers).length > 0 && { headers: { ...base.headers, ...headers } }),
    ...(Object.keys(query).length > 0 && { queryParams: { ...base.queryParams, ...query } }),
  };
}

/** Istio's prefixes count characters, and ours whole segments. */
function narrowedUri(uri: Match["uri"], path: string): Match["uri"] {
  if (!uri || (uri.prefix !== undefined && path.startsWith(uri.prefix))) return { regex: atOrBelow(path) };
  return isWithin(uri.exact ?? uri.prefix ?? "", path) ? uri : undefined;
}

/** Istio completes a name without a dot in the VirtualService's namespace, and takes any other as it is. */
function isService(host: string, demand: Demand): boolean {
  return host === demand.service.metadata.name || host === hostOf(demand);
}

function authorityOf(demand: Demand): { regex: string } {
  const { service, namespace } = nameIn(demand);
  const names = [service, `${service}.${namespace}`, `${service}.${namespace}.svc`, hostOf(demand)];
  const { clusterIP = "" } = demand.service.spec;
  return { regex: whole(`${oneOf([...names, bracketed(clusterIP)].filter(Boolean).map(literal))}\\.?(?::[0-9]+)?`) };
}
