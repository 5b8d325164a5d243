import { isDeepStrictEqual } from "node:util";
import * as v from "valibot";
import { ROLE_LABEL } from "../../../kube/agent-constants.ts";
import { KubeObject, type Resource, resource } from "../../../kube/objects.ts";
import { bracketIpv6 } from "../../../net/host-and-port.ts";
import { UserError } from "../../../util/errors.ts";
import { escapeRegExp } from "../../../util/text.ts";
import { entryName } from "../managed-objects.ts";
import { anchored, anyOfPatterns, isPathWithin, type MeshCondition, pathPrefixPattern } from "./conditions.ts";
import {
  createEdit,
  isCreatedByUs,
  isCreatedFor,
  MARK_HEADER,
  type MeshEdit,
  type MeshKind,
  type MeshRouting,
  markValue,
  serviceNameOf,
} from "./mesh-kind.ts";

// Nothing gets a default here: the user's routes are written back just as they were read.

const Fields = v.optional(v.record(v.string(), v.unknown()));

const Match = v.looseObject({
  uri: v.optional(v.looseObject({ exact: v.optional(v.string()), prefix: v.optional(v.string()) })),
  headers: Fields,
  queryParams: Fields,
  sourceLabels: Fields,
});
export type Match = v.InferOutput<typeof Match>;

const Destination = v.looseObject({
  host: v.optional(v.string()),
  port: v.optional(v.looseObject({ number: v.optional(v.number()) })),
});

const IstioRoute = v.looseObject({
  name: v.optional(v.string()),
  match: v.optional(v.array(Match)),
  route: v.optional(v.array(v.looseObject({ destination: v.optional(Destination) }))),
  headers: v.optional(v.looseObject({ request: v.optional(v.looseObject({ set: Fields })) })),
});
export type IstioRoute = v.InferOutput<typeof IstioRoute>;

export const VirtualService = v.looseObject({
  ...KubeObject.entries,
  spec: v.optional(
    v.looseObject({
      hosts: v.optional(v.array(v.string())),
      gateways: v.optional(v.array(v.string())),
      http: v.optional(v.array(IstioRoute)),
    }),
    () => ({}),
  ),
});
export type VirtualService = v.InferOutput<typeof VirtualService>;

/** Every Istio since 1.5 serves this version. */
export const VIRTUAL_SERVICES: Resource<VirtualService> = resource(
  "networking.istio.io/v1beta1",
  "VirtualService",
  "virtualservices",
  VirtualService,
);

/**
 * Sidecars do not merge the VirtualServices of one host: they take one. So our routes go into each of the user's, and
 * one of our own exists only while they have none.
 */
export const ISTIO: MeshKind = {
  resource: VIRTUAL_SERVICES,
  product: "Istio",

  plan(objects, demand) {
    const { name: service } = demand.service.metadata;
    if (demand.ports.length === 0) return ISTIO.undo(objects, service);
    const { own, theirs } = partition(objects, service);
    const edits = theirs.flatMap((object) =>
      rewrite(object, withMatches(object, withoutOurs(object, service), demand), service),
    );
    if (theirs.some((object) => appliesToSidecars(object, demand))) return [...edits, ...own.map(deletion)];

    const http = [...hostRoutes({}, demand), defaultRoute(service, hostOf(demand))];
    const [first, ...spare] = own;
    if (!first) return [...edits, createEdit(freeName(objects, service), demand, { hosts: [hostOf(demand)], http })];
    const isCurrent = isDeepStrictEqual(first.spec.http, http);
    return [
      ...edits,
      ...(isCurrent ? [] : [{ type: "patch" as const, before: first, spec: { http } }]),
      ...spare.map(deletion),
    ];
  },

  undo(objects, service) {
    const { own, theirs } = partition(objects, service);
    return [
      ...theirs.flatMap((object) => rewrite(object, withoutOurs(object, service), service)),
      ...own.map(deletion),
    ];
  },

  editedUserObjects(objects, service) {
    return partition(objects, service).theirs.filter(({ spec }) => spec.http?.some((route) => isOurs(route, service)));
  },
};

/** One that we created is the user's from the moment that they add to it. */
function partition(objects: KubeObject[], service: string): { own: VirtualService[]; theirs: VirtualService[] } {
  const all = objects.map((object) => v.parse(VirtualService, object));
  const own = all.filter((object) => isCreatedFor(object, service) && !wasExtendedByUser(object, service));
  const theirs = all.filter((object) =>
    isCreatedFor(object, service) ? !own.includes(object) : !isCreatedByUs(object),
  );
  return { own, theirs };
}

function wasExtendedByUser({ spec: { hosts = [], http = [], ...rest } }: VirtualService, service: string): boolean {
  return hosts.length !== 1 || Object.keys(rest).length > 0 || http.some((route) => !isOurs(route, service));
}

/** Our default route is no longer ours once it has been edited. */
function isOurs(route: IstioRoute, service: string): boolean {
  const label = parseRouteName(route);
  if (label?.service !== service) return false;
  const host = route.route?.[0]?.destination?.host ?? "";
  return label.place !== "default" || isDeepStrictEqual(route, defaultRoute(service, host));
}

/** Routes that were added beside our default route rely on it for the other requests, so it stays, without our name. */
function withoutOurs({ spec: { http = [] } }: VirtualService, service: string): IstioRoute[] {
  if (http.every((route) => isOurs(route, service))) return [];
  return http.flatMap<IstioRoute>((route) => {
    const label = parseRouteName(route);
    if (label?.service !== service) return route;
    const { name, ...unnamed } = route;
    return label.place === "default" ? unnamed : [];
  });
}

function rewrite(before: VirtualService, http: IstioRoute[], service: string): MeshEdit[] {
  const disown = isCreatedFor(before, service);
  // Istio refuses a VirtualService without any route.
  const isBare = http.length === 0 && !before.spec.tcp && !before.spec.tls;
  const routes = disown && isBare ? [{ route: [{ destination: { host: service } }] }] : http;
  if (!disown && isDeepStrictEqual(before.spec.http ?? [], routes)) return [];
  return [{ type: "patch", before, spec: { http: routes.length > 0 ? routes : null }, disown }];
}

function deletion(before: KubeObject): MeshEdit {
  return { type: "delete", before };
}

function freeName(objects: KubeObject[], service: string): string {
  for (let number = 1; ; number++) {
    const name = `${service}-devtunnel${number > 1 ? `-${number}` : ""}`;
    if (!objects.some(({ metadata }) => metadata.name === name)) return name;
  }
}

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
