import { ROLE_LABEL } from "../../../kube/agent-constants.ts";
import { bracketIpv6 } from "../../../net/host-and-port.ts";
import { UserError } from "../../../util/errors.ts";
import { escapeRegExp } from "../../../util/text.ts";
import { entryName } from "../managed-objects.ts";
import { isPathWithin, type MeshCondition } from "./conditions.ts";
import { anchored, anyOfPatterns, pathPrefixPattern } from "./expressions.ts";
import { MARK_HEADER, type MeshRouting, markValue, serviceNameOf } from "./mesh-kind.ts";
import type { IstioRoute, Match, VirtualService } from "./virtual-service-schema.ts";

// Our routes in a VirtualService are named `devtunnel:SERVICE:PLACE:PURPOSE`. Those of the place `host` lead the list
// and take the Service's own callers. Those of `route` stand just before a route that leads to it from elsewhere.

const MAX_MATCHES = 1000;
const MESH = "mesh";

/** The Service and place of a route of ours. */
export function parseRouteName({ name = "" }: IstioRoute): { service: string; place: string } | undefined {
  const [, service, place] = /^devtunnel:([^:]+):(host|route|default)\b/.exec(name) ?? [];
  return service && place ? { service, place } : undefined;
}

export function hostOf(demand: MeshRouting, name: string = demand.service.metadata.name): string {
  return `${name}.${demand.service.metadata.namespace}.svc.${demand.clusterDomain}`;
}

/** Once a VirtualService has any HTTP route, a request that matches none gets a 404. */
export function defaultRoute(service: string, host: string): IstioRoute {
  return { name: `devtunnel:${service}:default`, route: [{ destination: { host } }] };
}

/** Whether sidecars apply it to the Service's callers. */
export function appliesToSidecars(
  { spec: { hosts = [], gateways = [] } }: VirtualService,
  demand: MeshRouting,
): boolean {
  const covers = (host: string): boolean =>
    host.startsWith("*") ? hostOf(demand).endsWith(host.slice(1)) : isService(host, demand);
  return (gateways.length === 0 || gateways.includes(MESH)) && hosts.some(covers);
}

/** `routes`, which hold none of this Service's, with ours among them. */
export function withMatches(object: VirtualService, routes: IstioRoute[], demand: MeshRouting): IstioRoute[] {
  const { service } = serviceNameOf(demand);
  const { hosts = [], gateways = [] } = object.spec;
  const isShared = hosts.some((host) => !isService(host, demand));
  const hasGateways = gateways.some((gateway) => gateway !== MESH);
  const isGoverning = appliesToSidecars(object, demand);
  const needsShadows = !isGoverning || isShared || hasGateways;
  const all = routes.flatMap((route, index): IstioRoute[] =>
    needsShadows && !parseRouteName(route) ? [...keyedCopies(route, demand, index), route] : [route],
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
    const ahead = all.filter(
      (route) => parseRouteName(route)?.place === "host" && (parseRouteName(route)?.service ?? "") < service,
    );
    all.splice(ahead.length, 0, ...hostRoutes(scope, demand));
    if (routes.length === 0) all.push(defaultRoute(service, hostOf(demand)));
  }
  if (
    all.filter((route) => parseRouteName(route)?.service === service).flatMap(({ match = [] }) => match).length >
    MAX_MATCHES
  ) {
    throw new UserError(`The VirtualService ${object.metadata.name} would need over ${MAX_MATCHES} matches.`, {
      hint: "Use fewer matchers, or divert by --via selector.",
    });
  }
  return all;
}

export function hostRoutes(scope: Match, demand: MeshRouting): IstioRoute[] {
  const { service } = serviceNameOf(demand);
  return demand.ports.flatMap(({ port, conditions }) => {
    const base = { ...scope, port };
    const pods = [{ destination: { host: hostOf(demand), port: { number: port } } }];
    const match = [...conditions, demand.probe].flatMap<Match>((condition) => combinedMatch(base, condition) ?? []);
    return [
      { name: `devtunnel:${service}:host:${port}-passed-on`, match: [loopGuardMatch(base, demand)], route: pods },
      { name: `devtunnel:${service}:host:${port}-keyed`, match, ...toAgent({}, port, demand) },
    ];
  });
}

/** For a route that leads only to a port of the Service: the same with a key, leading to the agent. */
function keyedCopies(original: IstioRoute, demand: MeshRouting, index: number): IstioRoute[] {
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
  const match = bases.flatMap((base) => conditions.flatMap<Match>((condition) => combinedMatch(base, condition) ?? []));
  const name = `devtunnel:${serviceNameOf(demand).service}:route:${index}`;
  const kept = { ...(rewrite ? { rewrite } : {}), ...(corsPolicy ? { corsPolicy } : {}) };
  return [
    { name: `${name}-passed-on`, match: bases.map((base) => loopGuardMatch(base, demand)), route },
    { name: `${name}-keyed`, match, ...kept, ...toAgent(original, wanted.port, demand) },
  ];
}

function toAgent({ headers }: IstioRoute, port: number, demand: MeshRouting): IstioRoute {
  const name = serviceNameOf(demand);
  const set = { ...headers?.request?.set, [MARK_HEADER]: markValue(name) };
  return {
    headers: { ...headers, request: { ...headers?.request, set } },
    route: [{ destination: { host: hostOf(demand, entryName(name.service)), port: { number: port } } }],
  };
}

/** A sidecar routes by `Host`, whichever address the agent has dialled. */
function loopGuardMatch(base: Match, demand: MeshRouting): Match {
  return {
    ...base,
    headers: { ...base.headers, [MARK_HEADER]: { exact: markValue(serviceNameOf(demand)) } },
    sourceLabels: { ...base.sourceLabels, [ROLE_LABEL]: "agent" },
  };
}

/** What meets both, if one match can say so. */
function combinedMatch(base: Match, { headers, query, path }: MeshCondition): Match | undefined {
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
  if (!uri || (uri.prefix !== undefined && path.startsWith(uri.prefix))) return { regex: pathPrefixPattern(path) };
  return isPathWithin(uri.exact ?? uri.prefix ?? "", path) ? uri : undefined;
}

/** Istio completes a name without a dot in the VirtualService's namespace, and takes any other as it is. */
function isService(host: string, demand: MeshRouting): boolean {
  return host === demand.service.metadata.name || host === hostOf(demand);
}

function authorityOf(demand: MeshRouting): { regex: string } {
  const { service, namespace } = serviceNameOf(demand);
  const names = [service, `${service}.${namespace}`, `${service}.${namespace}.svc`, hostOf(demand)];
  const { clusterIP = "" } = demand.service.spec;
  return {
    regex: anchored(
      `${anyOfPatterns([...names, bracketIpv6(clusterIP)].filter(Boolean).map(escapeRegExp))}\\.?(?::[0-9]+)?`,
    ),
  };
}
