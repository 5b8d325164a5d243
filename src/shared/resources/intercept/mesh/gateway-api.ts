// Diverts a Service by the Gateway API's HTTPRoutes (`--via gateway`).
import { isDeepStrictEqual } from "node:util";
import * as v from "valibot";
import { KubeObject, type Resource, resource, type Service } from "../../../kube/objects.ts";
import { UserError } from "../../../util/errors.ts";
import { entryName } from "../managed-objects.ts";
import { isPathWithin, type MeshCondition, type TextMatch, unsupportedMatchError } from "./conditions.ts";
import {
  createEdit,
  isCreatedFor,
  MARK_HEADER,
  type MeshEdit,
  type MeshKind,
  type MeshRouting,
  markValue,
  serviceNameOf,
} from "./mesh-kind.ts";

// These schemas set no defaults, so that a rule that someone added to one of our HTTPRoutes is written back as it was
// read.

const Named = v.optional(v.array(v.looseObject({ name: v.string() })));

const Match = v.looseObject({
  path: v.optional(v.looseObject({ type: v.optional(v.string()), value: v.optional(v.string()) })),
  headers: Named,
  queryParams: Named,
});
type Match = v.InferOutput<typeof Match>;

const HttpRule = v.looseObject({ matches: v.optional(v.array(Match)), backendRefs: Named });
type HttpRule = v.InferOutput<typeof HttpRule>;

const Parent = v.looseObject({
  group: v.optional(v.string()),
  kind: v.optional(v.string()),
  namespace: v.optional(v.string()),
  name: v.string(),
  port: v.optional(v.number()),
  sectionName: v.optional(v.string()),
});

const HttpRoute = v.looseObject({
  ...KubeObject.entries,
  spec: v.optional(
    v.looseObject({ parentRefs: v.optional(v.array(Parent)), rules: v.optional(v.array(HttpRule)) }),
    () => ({}),
  ),
});
type HttpRoute = v.InferOutput<typeof HttpRoute>;

const HTTP_ROUTES: Resource<HttpRoute> = resource("gateway.networking.k8s.io/v1", "HTTPRoute", "httproutes", HttpRoute);

/** One less than an HTTPRoute may have, which leaves room for the default rule. */
const MAX_RULES_PER_ROUTE = 15;
const MAX_ROUTES_PER_PORT = 8;

/** A mesh merges all the HTTPRoutes of a Service, so we add our own beside the user's, and only read theirs. */
export const GATEWAY_API: MeshKind = {
  resource: HTTP_ROUTES,
  product: "the Gateway API",

  plan(objects, routing) {
    const { managed, userRoutes, releases } = partition(objects, routing.service.metadata.name);
    const wanted = routing.ports.flatMap((port) => routesFor(routing, port, userRoutes));
    const writes = wanted.flatMap(({ name, spec }): MeshEdit | [] => {
      const before = managed.find(({ metadata }) => metadata.name === name);
      if (!before) return createEdit(name, routing, spec);
      return isDeepStrictEqual(before.spec, spec) ? [] : { type: "patch", before, spec };
    });
    const spare = managed.filter(({ metadata }) => !wanted.some(({ name }) => name === metadata.name));
    return [...writes, ...releases, ...deletions(spare)];
  },

  undo(objects, service) {
    const { managed, releases } = partition(objects, service);
    return [...releases, ...deletions(managed)];
  },

  editedUserObjects: () => [],
};

/**
 * Splits HTTPRoutes into ours and the user's. One that we created becomes the user's once they add a rule to it, and
 * `releases` has the edits that hand it over. It keeps our default rule, which their rules rely on.
 */
function partition(
  objects: KubeObject[],
  service: string,
): { managed: HttpRoute[]; userRoutes: HttpRoute[]; releases: MeshEdit[] } {
  const found: ReturnType<typeof partition> = { managed: [], userRoutes: [], releases: [] };
  for (const route of objects.map((object) => v.parse(HttpRoute, object))) {
    const rules = route.spec.rules?.filter((rule) => !isKeyRule(rule, service)) ?? [];
    if (!isCreatedFor(route, service)) found.userRoutes.push(route);
    else if (rules.every((rule) => isDefaultRule(rule, service))) found.managed.push(route);
    else {
      found.userRoutes.push({ ...route, spec: { ...route.spec, rules } });
      found.releases.push({ type: "patch", before: route, spec: { rules }, disown: true });
    }
  }
  return found;
}

function routesFor(
  routing: MeshRouting,
  wanted: MeshRouting["ports"][0],
  userRoutes: HttpRoute[],
): { name: string; spec: object }[] {
  const { name: service } = routing.service.metadata;
  const { port } = wanted;
  const attached = userRoutes.filter((route) => isAttached(route, routing.service, port));
  const groups = chunked(rulesFor(routing, wanted, attached), MAX_RULES_PER_ROUTE);
  if (groups.length > MAX_ROUTES_PER_PORT) {
    throw new UserError(`Port ${port} of ${service} would need over ${MAX_ROUTES_PER_PORT} HTTPRoutes of matches.`, {
      hint: "Each match of its own HTTPRoutes multiplies them. Use fewer matchers, or divert by --via selector.",
    });
  }
  if (attached.length === 0) groups[0]?.push(defaultRule(service, port));

  let number = 0;
  const freeName = (): string => {
    const name = `${service}-devtunnel-${port}-${++number}`;
    return userRoutes.some(({ metadata }) => metadata.name === name) ? freeName() : name;
  };
  const parentRefs = [{ group: "", kind: "Service", name: service, port }];
  return groups.map((rules) => ({ name: freeName(), spec: { parentRefs, rules } }));
}

function isAttached(route: HttpRoute, { metadata, spec }: Service, port: number): boolean {
  const portName = spec.ports.find((each) => each.port === port)?.name;
  return (route.spec.parentRefs ?? []).some(
    (parent) =>
      parent.kind === "Service" &&
      (parent.group === "" || parent.group === "core") &&
      parent.name === metadata.name &&
      (parent.namespace ?? metadata.namespace) === metadata.namespace &&
      (parent.port ?? port) === port &&
      (parent.sectionName ?? portName) === portName,
  );
}

/** Deletes in reverse order of name, so that each port's first HTTPRoute, which has the default rule, goes last. */
function deletions(routes: HttpRoute[]): MeshEdit[] {
  return routes
    .toSorted((a, b) => b.metadata.name.localeCompare(a.metadata.name))
    .map((before) => ({ type: "delete", before }));
}

// Among the HTTPRoutes of one Service, the most specific match wins: by path, then by method, then by the number of
// headers, then of query parameters. So for each match of the user's, we write copies that also require one of our
// conditions, and so win. All defaults are spelled out, so that an object reads back exactly as it was written.

/** A match that ours must outrank, and the name of the user's HTTPRoute that has it. */
interface CompetingMatch {
  match: Match;
  routeName?: string;
}

/**
 * The limit before version 1.2 of the Gateway API. Sixteen such rules also reach the limit of matches in one HTTPRoute.
 */
const MAX_MATCHES_PER_RULE = 8;
const MAX_PARTS = 16;
const EVERY_PATH = { type: "PathPrefix", value: "/" };

/**
 * Builds our rules for one port. The loop guards come first: they send requests that already have the marker header to
 * the real pods. The rest send matching requests to the agent. `userRoutes` are the user's HTTPRoutes on that port.
 */
function rulesFor(
  routing: MeshRouting,
  { port, conditions }: MeshRouting["ports"][0],
  userRoutes: HttpRoute[],
): HttpRule[] {
  const name = serviceNameOf(routing);
  const mark = { type: "Exact", name: MARK_HEADER, value: markValue(name) };
  const marked = (match: Match): Match => ({ ...match, headers: [...(match.headers ?? []), mark] });
  const everything: CompetingMatch = { match: { path: EVERY_PATH } };
  const competingMatches = [everything, ...userRoutes.flatMap(competingMatchesIn)];

  const combinations = competingMatches.flatMap((competing) =>
    conditions.flatMap((condition) => {
      const match = combinedMatch(competing, condition);
      // A key's match is the competing match plus one part. Adding the marker to the competing match is then enough for
      // a guard: it is at least as specific, and it comes first.
      return match ? { match, guard: marked(condition.flags ? match : competing.match) } : [];
    }),
  );
  const keyed = [...combinations.map(({ match }) => match), combinedMatch(everything, routing.probe) ?? []].flat();
  const filters = [
    { type: "RequestHeaderModifier", requestHeaderModifier: { set: [{ name: mark.name, value: mark.value }] } },
  ];
  return [
    ...toRules(
      combinations.map(({ guard }) => guard),
      { backendRefs: backend(name.service, port) },
    ),
    ...toRules(keyed, { filters, backendRefs: backend(entryName(name.service), port) }),
  ];
}

/**
 * Sends all other requests to the real pods. Once a port has any HTTPRoute, a request that matches no rule is refused.
 */
function defaultRule(service: string, port: number): HttpRule {
  return { matches: [{ path: EVERY_PATH }], backendRefs: backend(service, port) };
}

function isDefaultRule(rule: HttpRule, service: string): boolean {
  const { matches, backendRefs = [], ...rest } = rule;
  const isPlain = Object.keys(rest).length === 0 && isDeepStrictEqual(matches, [{ path: EVERY_PATH }]);
  return isPlain && backendRefs.length === 1 && backendRefs[0]?.name === service;
}

/** Whether `rulesFor` made this rule. */
function isKeyRule({ matches = [], backendRefs = [] }: HttpRule, service: string): boolean {
  const isGuard =
    matches.length > 0 && matches.every(({ headers }) => headers?.some(({ name }) => name === MARK_HEADER));
  return isGuard || backendRefs.some(({ name }) => name === entryName(service));
}

function competingMatchesIn({ metadata, spec: { rules = [{}] } }: HttpRoute): CompetingMatch[] {
  return rules
    .flatMap(({ matches }): Match[] => (matches?.length ? matches : [{}]))
    .map((match) => ({ match: { ...match, path: { ...EVERY_PATH, ...match.path } }, routeName: metadata.name }));
}

/**
 * Combines a competing match with one of our conditions. Returns undefined if no request can meet both, or if both test
 * the same header or query parameter.
 */
function combinedMatch({ match, routeName }: CompetingMatch, condition: MeshCondition): Match | undefined {
  const path = narrowedPath(match.path, condition.path);
  const headers = mergeConditions(match.headers, condition.headers);
  const queryParams = mergeConditions(match.queryParams, condition.query);
  if (!path || !headers || !queryParams) return undefined;
  const combined = {
    ...match,
    path,
    ...(headers.length > 0 && { headers }),
    ...(queryParams.length > 0 && { queryParams }),
  };
  // Between equally specific matches the older HTTPRoute wins, so ours must be more specific, and still within the
  // limits.
  const loses = isDeepStrictEqual(combined, match) || headers.length >= MAX_PARTS || queryParams.length > MAX_PARTS;
  if (routeName && loses)
    throw unsupportedMatchError(condition.flags ?? "a key", `a match of the HTTPRoute ${routeName} would go first`);
  return combined;
}

function narrowedPath(base: Match["path"], prefix: string | undefined): Match["path"] {
  if (!prefix || base?.type === "RegularExpression") return base;
  const folder = base?.value?.replace(/\/$/, "") ?? "";
  if (isPathWithin(folder, prefix)) return base;
  return base?.type === "PathPrefix" && isPathWithin(prefix, folder)
    ? { type: "PathPrefix", value: prefix }
    : undefined;
}

function mergeConditions(base: Match["headers"] = [], extra: Record<string, TextMatch>): Match["headers"] {
  if (base.some(({ name }) => Object.hasOwn(extra, name.toLowerCase()) || Object.hasOwn(extra, name))) return undefined;
  const added = Object.entries(extra).map(([name, text]) =>
    "exact" in text
      ? { type: "Exact", name, value: text.exact }
      : { type: "RegularExpression", name, value: text.regex },
  );
  return [...base, ...added];
}

function toRules(matches: Match[], action: HttpRule): HttpRule[] {
  const distinct = [...new Map(matches.map((match) => [JSON.stringify(match), match])).values()];
  return chunked(distinct, MAX_MATCHES_PER_RULE).map((group) => ({ matches: group, ...action }));
}

function chunked<T>(items: T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, at) => items.slice(at * size, (at + 1) * size));
}

function backend(name: string, port: number): HttpRule["backendRefs"] {
  return [{ group: "", kind: "Service", name, port, weight: 1 }];
}
