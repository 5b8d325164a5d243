// Diverts a Service by Istio's VirtualServices (`--via istio`).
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

// These schemas set no defaults, so that the user's routes are written back exactly as they were read.

const Fields = v.optional(v.record(v.string(), v.unknown()));

const Match = v.looseObject({
  uri: v.optional(v.looseObject({ exact: v.optional(v.string()), prefix: v.optional(v.string()) })),
  headers: Fields,
  queryParams: Fields,
  sourceLabels: Fields,
});
type Match = v.InferOutput<typeof Match>;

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
type IstioRoute = v.InferOutput<typeof IstioRoute>;

const VirtualService = v.looseObject({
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
type VirtualService = v.InferOutput<typeof VirtualService>;

/** Every Istio since 1.5 serves this version. */
const VIRTUAL_SERVICES: Resource<VirtualService> = resource(
  "networking.istio.io/v1beta1",
  "VirtualService",
  "virtualservices",
  VirtualService,
);

/**
 * Sidecars do not merge the VirtualServices of a host, but use only one of them. So our routes go into each of the
 * user's VirtualServices, and we create our own only while none of theirs applies.
 */
export const ISTIO: MeshKind = {
  resource: VIRTUAL_SERVICES,
  product: "Istio",

  plan(objects, routing) {
    const { name: service } = routing.service.metadata;
    if (routing.ports.length === 0) return ISTIO.undo(objects, service);
    const { managed, userObjects } = partition(objects, service);
    const edits = userObjects.flatMap((object) =>
      rewrite(object, withMatches(object, withoutManagedRoutes(object, service), routing), service),
    );
    if (userObjects.some((object) => appliesToSidecars(object, routing))) return [...edits, ...managed.map(deletion)];

    const http = [...hostRoutes({}, routing), defaultRoute(service, hostOf(routing))];
    const [first, ...spare] = managed;
    if (!first) return [...edits, createEdit(freeName(objects, service), routing, { hosts: [hostOf(routing)], http })];
    const isCurrent = isDeepStrictEqual(first.spec.http, http);
    return [
      ...edits,
      ...(isCurrent ? [] : [{ type: "patch" as const, before: first, spec: { http } }]),
      ...spare.map(deletion),
    ];
  },

  undo(objects, service) {
    const { managed, userObjects } = partition(objects, service);
    return [
      ...userObjects.flatMap((object) => rewrite(object, withoutManagedRoutes(object, service), service)),
      ...managed.map(deletion),
    ];
  },

  editedUserObjects(objects, service) {
    return partition(objects, service).userObjects.filter(({ spec }) =>
      spec.http?.some((route) => isManagedRoute(route, service)),
    );
  },
};

/**
 * Splits VirtualServices into ours and the user's. One that we created becomes the user's once they add anything to it.
 */
function partition(
  objects: KubeObject[],
  service: string,
): { managed: VirtualService[]; userObjects: VirtualService[] } {
  const all = objects.map((object) => v.parse(VirtualService, object));
  const managed = all.filter((object) => isCreatedFor(object, service) && !wasExtendedByUser(object, service));
  const userObjects = all.filter((object) =>
    isCreatedFor(object, service) ? !managed.includes(object) : !isCreatedByUs(object),
  );
  return { managed, userObjects };
}

function wasExtendedByUser({ spec: { hosts = [], http = [], ...rest } }: VirtualService, service: string): boolean {
  return hosts.length !== 1 || Object.keys(rest).length > 0 || http.some((route) => !isManagedRoute(route, service));
}

/** Whether we wrote this route for the Service. Our default route stops being ours once someone edits it. */
function isManagedRoute(route: IstioRoute, service: string): boolean {
  const label = parseRouteName(route);
  if (label?.service !== service) return false;
  const host = route.route?.[0]?.destination?.host ?? "";
  return label.position !== "default" || isDeepStrictEqual(route, defaultRoute(service, host));
}

/**
 * Returns the routes without ours. If the user has added routes beside our default route, they rely on it for all other
 * requests, so it stays and only loses our name.
 */
function withoutManagedRoutes({ spec: { http = [] } }: VirtualService, service: string): IstioRoute[] {
  if (http.every((route) => isManagedRoute(route, service))) return [];
  return http.flatMap<IstioRoute>((route) => {
    const label = parseRouteName(route);
    if (label?.service !== service) return route;
    const { name, ...unnamed } = route;
    return label.position === "default" ? unnamed : [];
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

// Our routes in a VirtualService are named `devtunnel:SERVICE:POSITION:PURPOSE`. Those with the position `host` come
// first in the list, and take requests that are addressed to the Service itself. Those with `route` stand just before a
// user's route that leads to the Service from another host or a gateway. `default` takes all other requests.

const MAX_MATCHES = 1000;
const MESH = "mesh";

/** Reads the Service and the position from the name of one of our routes. Returns undefined for a user's route. */
function parseRouteName({ name = "" }: IstioRoute): { service: string; position: string } | undefined {
  const [, service, position] = /^devtunnel:([^:]+):(host|route|default)\b/.exec(name) ?? [];
  return service && position ? { service, position } : undefined;
}

function hostOf(routing: MeshRouting, name: string = routing.service.metadata.name): string {
  return `${name}.${routing.service.metadata.namespace}.svc.${routing.clusterDomain}`;
}

/**
 * Sends all other requests to the real pods. Once a VirtualService has any HTTP route, an unmatched request gets a 404.
 */
function defaultRoute(service: string, host: string): IstioRoute {
  return { name: `devtunnel:${service}:default`, route: [{ destination: { host } }] };
}

/** Whether sidecars apply this VirtualService to the Service's callers. */
function appliesToSidecars({ spec: { hosts = [], gateways = [] } }: VirtualService, routing: MeshRouting): boolean {
  const covers = (host: string): boolean =>
    host.startsWith("*") ? hostOf(routing).endsWith(host.slice(1)) : isService(host, routing);
  return (gateways.length === 0 || gateways.includes(MESH)) && hosts.some(covers);
}

/** Inserts our routes into `routes`, which must hold none of ours for this Service yet. */
function withMatches(object: VirtualService, routes: IstioRoute[], routing: MeshRouting): IstioRoute[] {
  const { service } = serviceNameOf(routing);
  const { hosts = [], gateways = [] } = object.spec;
  const isShared = hosts.some((host) => !isService(host, routing));
  const hasGateways = gateways.some((gateway) => gateway !== MESH);
  const applies = appliesToSidecars(object, routing);
  const needsCopies = !applies || isShared || hasGateways;
  const all = routes.flatMap((route, index): IstioRoute[] =>
    needsCopies && !parseRouteName(route) ? [...keyedCopies(route, routing, index), route] : [route],
  );
  if (applies) {
    if (routes.length === 0 && isShared) {
      throw new UserError(
        `The VirtualService ${object.metadata.name} has other hosts and no HTTP route, so one for ${service} would cut those off.`,
        { hint: `Give ${service} a VirtualService of its own.` },
      );
    }
    const scope = { ...(isShared && { authority: authorityOf(routing) }), ...(hasGateways && { gateways: [MESH] }) };
    // Services that share a VirtualService are kept in order of name, or each would keep moving ahead of the other.
    const ahead = all.filter(
      (route) => parseRouteName(route)?.position === "host" && (parseRouteName(route)?.service ?? "") < service,
    );
    all.splice(ahead.length, 0, ...hostRoutes(scope, routing));
    if (routes.length === 0) all.push(defaultRoute(service, hostOf(routing)));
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

/** Builds the two `host` routes of each port: a loop guard, and the route to the agent. */
function hostRoutes(scope: Match, routing: MeshRouting): IstioRoute[] {
  const { service } = serviceNameOf(routing);
  return routing.ports.flatMap(({ port, conditions }) => {
    const base = { ...scope, port };
    const pods = [{ destination: { host: hostOf(routing), port: { number: port } } }];
    const match = [...conditions, routing.probe].flatMap<Match>((condition) => combinedMatch(base, condition) ?? []);
    return [
      { name: `devtunnel:${service}:host:${port}-passed-on`, match: [loopGuardMatch(base, routing)], route: pods },
      { name: `devtunnel:${service}:host:${port}-keyed`, match, ...toAgent({}, port, routing) },
    ];
  });
}

/**
 * If a user's route leads only to one routed port of the Service, this builds two routes to put before it: a loop
 * guard, and a copy that also requires one of our conditions and leads to the agent.
 */
function keyedCopies(original: IstioRoute, routing: MeshRouting, index: number): IstioRoute[] {
  const { route = [], rewrite, corsPolicy } = original;
  const [only, ...more] = routing.service.spec.ports;
  const leadsTo = (port: number): boolean =>
    route.every(
      ({ destination: to }) =>
        isService(to?.host ?? "", routing) && (to?.port?.number ?? (more.length === 0 && only?.port)) === port,
    );
  const wanted = route.length > 0 ? routing.ports.find(({ port }) => leadsTo(port)) : undefined;
  if (!wanted) return [];
  const bases = original.match?.length ? original.match : [{}];
  // A path condition is about the path that the agent sees, so it cannot be tested before the route's rewrite.
  const conditions = wanted.conditions.filter(({ path }) => !(rewrite && path));
  const match = bases.flatMap((base) => conditions.flatMap<Match>((condition) => combinedMatch(base, condition) ?? []));
  const name = `devtunnel:${serviceNameOf(routing).service}:route:${index}`;
  const kept = { ...(rewrite ? { rewrite } : {}), ...(corsPolicy ? { corsPolicy } : {}) };
  return [
    { name: `${name}-passed-on`, match: bases.map((base) => loopGuardMatch(base, routing)), route },
    { name: `${name}-keyed`, match, ...kept, ...toAgent(original, wanted.port, routing) },
  ];
}

function toAgent({ headers }: IstioRoute, port: number, routing: MeshRouting): IstioRoute {
  const name = serviceNameOf(routing);
  const set = { ...headers?.request?.set, [MARK_HEADER]: markValue(name) };
  return {
    headers: { ...headers, request: { ...headers?.request, set } },
    route: [{ destination: { host: hostOf(routing, entryName(name.service)), port: { number: port } } }],
  };
}

/**
 * Matches the requests that the agent passes on to the real pods. A sidecar routes by `Host`, whichever address was
 * dialled, so without this match the agent's own sidecar would send them back to the agent.
 */
function loopGuardMatch(base: Match, routing: MeshRouting): Match {
  return {
    ...base,
    headers: { ...base.headers, [MARK_HEADER]: { exact: markValue(serviceNameOf(routing)) } },
    sourceLabels: { ...base.sourceLabels, [ROLE_LABEL]: "agent" },
  };
}

/** Combines a match with one of our conditions. Returns undefined if one Istio match cannot express both. */
function combinedMatch(base: Match, { headers, query, path }: MeshCondition): Match | undefined {
  const clashes = (added: object, existing: object = {}): boolean =>
    Object.keys(added).some((name) => name in existing);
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

/**
 * Combines a URI match with our path prefix. Istio's prefixes compare characters, whereas ours compare whole segments.
 */
function narrowedUri(uri: Match["uri"], path: string): Match["uri"] {
  if (!uri || (uri.prefix !== undefined && path.startsWith(uri.prefix))) return { regex: pathPrefixPattern(path) };
  return isPathWithin(uri.exact ?? uri.prefix ?? "", path) ? uri : undefined;
}

/**
 * Whether `host` names the Service. Istio expands a name without a dot in the VirtualService's namespace, and takes any
 * other name literally.
 */
function isService(host: string, routing: MeshRouting): boolean {
  return host === routing.service.metadata.name || host === hostOf(routing);
}

function authorityOf(routing: MeshRouting): { regex: string } {
  const { service, namespace } = serviceNameOf(routing);
  const names = [service, `${service}.${namespace}`, `${service}.${namespace}.svc`, hostOf(routing)];
  const { clusterIP = "" } = routing.service.spec;
  return {
    regex: anchored(
      `${anyOfPatterns([...names, bracketIpv6(clusterIP)].filter(Boolean).map(escapeRegExp))}\\.?(?::[0-9]+)?`,
    ),
  };
}
