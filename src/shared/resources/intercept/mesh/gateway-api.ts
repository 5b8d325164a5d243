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

// Nothing gets a default here: a rule that someone has added to an HTTPRoute of ours is written back as it was read.

const Named = v.optional(v.array(v.looseObject({ name: v.string() })));

const Match = v.looseObject({
  path: v.optional(v.looseObject({ type: v.optional(v.string()), value: v.optional(v.string()) })),
  headers: Named,
  queryParams: Named,
});
export type Match = v.InferOutput<typeof Match>;

const HttpRule = v.looseObject({ matches: v.optional(v.array(Match)), backendRefs: Named });
export type HttpRule = v.InferOutput<typeof HttpRule>;

const Parent = v.looseObject({
  group: v.optional(v.string()),
  kind: v.optional(v.string()),
  namespace: v.optional(v.string()),
  name: v.string(),
  port: v.optional(v.number()),
  sectionName: v.optional(v.string()),
});

export const HttpRoute = v.looseObject({
  ...KubeObject.entries,
  spec: v.optional(
    v.looseObject({ parentRefs: v.optional(v.array(Parent)), rules: v.optional(v.array(HttpRule)) }),
    () => ({}),
  ),
});
export type HttpRoute = v.InferOutput<typeof HttpRoute>;

export const HTTP_ROUTES: Resource<HttpRoute> = resource(
  "gateway.networking.k8s.io/v1",
  "HTTPRoute",
  "httproutes",
  HttpRoute,
);

/** One less than the kind allows, which leaves room for the default rule. */
const MAX_RULES_PER_ROUTE = 15;
const MAX_ROUTES_PER_PORT = 8;

/** A mesh merges the HTTPRoutes of one Service, so ours stand beside the user's, which are only read. */
export const GATEWAY_API: MeshKind = {
  resource: HTTP_ROUTES,
  product: "the Gateway API",

  plan(objects, demand) {
    const { own, theirs, releases } = partition(objects, demand.service.metadata.name);
    const wanted = demand.ports.flatMap((port) => routesFor(demand, port, theirs));
    const writes = wanted.flatMap(({ name, spec }): MeshEdit | [] => {
      const before = own.find(({ metadata }) => metadata.name === name);
      if (!before) return createEdit(name, demand, spec);
      return isDeepStrictEqual(before.spec, spec) ? [] : { type: "patch", before, spec };
    });
    const spare = own.filter(({ metadata }) => !wanted.some(({ name }) => name === metadata.name));
    return [...writes, ...releases, ...deletions(spare)];
  },

  undo(objects, service) {
    const { own, releases } = partition(objects, service);
    return [...releases, ...deletions(own)];
  },

  editedUserObjects: () => [],
};

/** One that we created is the user's from the moment that they add to it. It keeps the default rule, which theirs need. */
function partition(
  objects: KubeObject[],
  service: string,
): { own: HttpRoute[]; theirs: HttpRoute[]; releases: MeshEdit[] } {
  const found: ReturnType<typeof partition> = { own: [], theirs: [], releases: [] };
  for (const route of objects.map((object) => v.parse(HttpRoute, object))) {
    const rules = route.spec.rules?.filter((rule) => !isKeyRule(rule, service)) ?? [];
    if (!isCreatedFor(route, service)) found.theirs.push(route);
    else if (rules.every((rule) => isDefaultRule(rule, service))) found.own.push(route);
    else {
      found.theirs.push({ ...route, spec: { ...route.spec, rules } });
      found.releases.push({ type: "patch", before: route, spec: { rules }, disown: true });
    }
  }
  return found;
}

function routesFor(
  demand: MeshRouting,
  wanted: MeshRouting["ports"][0],
  theirs: HttpRoute[],
): { name: string; spec: object }[] {
  const { name: service } = demand.service.metadata;
  const { port } = wanted;
  const attached = theirs.filter((route) => isAttached(route, demand.service, port));
  const groups = chunked(rulesFor(demand, wanted, attached), MAX_RULES_PER_ROUTE);
  if (groups.length > MAX_ROUTES_PER_PORT) {
    throw new UserError(`Port ${port} of ${service} would need over ${MAX_ROUTES_PER_PORT} HTTPRoutes of matches.`, {
      hint: "Each match of its own HTTPRoutes multiplies them. Use fewer matchers, or divert by --via selector.",
    });
  }
  if (attached.length === 0) groups[0]?.push(defaultRule(service, port));

  let number = 0;
  const freeName = (): string => {
    const name = `${service}-devtunnel-${port}-${++number}`;
    return theirs.some(({ metadata }) => metadata.name === name) ? freeName() : name;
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

/** The first of a port has the default rule, and so goes last. */
function deletions(routes: HttpRoute[]): MeshEdit[] {
  return routes
    .toSorted((a, b) => b.metadata.name.localeCompare(a.metadata.name))
    .map((before) => ({ type: "delete", before }));
}

// Among the HTTPRoutes of one Service the most specific match wins: by path, then method, then the number of headers,
// then of query parameters. So each match of the user's gets twins that also ask for a key. All defaults are spelled
// out, so that an object reads back as it was written.

/** A match to outrank, and the user's HTTPRoute that has it. */
interface CompetingMatch {
  match: Match;
  routeName?: string;
}

/** Before version 1.2 of the Gateway API, a rule had no more. Sixteen such rules are also the most for one object. */
const MAX_MATCHES_PER_RULE = 8;
const MAX_PARTS = 16;
const EVERY_PATH = { type: "PathPrefix", value: "/" };

/** Our rules for one port, in order. `theirs` are the user's HTTPRoutes on that port. */
export function rulesFor(
  demand: MeshRouting,
  { port, conditions }: MeshRouting["ports"][0],
  theirs: HttpRoute[],
): HttpRule[] {
  const name = serviceNameOf(demand);
  const mark = { type: "Exact", name: MARK_HEADER, value: markValue(name) };
  const marked = (match: Match): Match => ({ ...match, headers: [...(match.headers ?? []), mark] });
  const everything: CompetingMatch = { match: { path: EVERY_PATH } };
  const rivals = [everything, ...theirs.flatMap(competingMatchesIn)];

  const twins = rivals.flatMap((rival) =>
    conditions.flatMap((condition) => {
      const match = combinedMatch(rival, condition);
      // A key's twin has one part more than its rival, and so has the marked rival, which comes first.
      return match ? { match, guard: marked(condition.flags ? match : rival.match) } : [];
    }),
  );
  const keyed = [...twins.map(({ match }) => match), combinedMatch(everything, demand.probe) ?? []].flat();
  const filters = [
    { type: "RequestHeaderModifier", requestHeaderModifier: { set: [{ name: mark.name, value: mark.value }] } },
  ];
  return [
    ...toRules(
      twins.map(({ guard }) => guard),
      { backendRefs: backend(name.service, port) },
    ),
    ...toRules(keyed, { filters, backendRefs: backend(entryName(name.service), port) }),
  ];
}

/** Once a port has any HTTPRoute, a request that matches none is refused. */
export function defaultRule(service: string, port: number): HttpRule {
  return { matches: [{ path: EVERY_PATH }], backendRefs: backend(service, port) };
}

export function isDefaultRule(rule: HttpRule, service: string): boolean {
  const { matches, backendRefs = [], ...rest } = rule;
  const isPlain = Object.keys(rest).length === 0 && isDeepStrictEqual(matches, [{ path: EVERY_PATH }]);
  return isPlain && backendRefs.length === 1 && backendRefs[0]?.name === service;
}

/** Whether it comes from `rulesFor`. */
export function isKeyRule({ matches = [], backendRefs = [] }: HttpRule, service: string): boolean {
  const isGuard =
    matches.length > 0 && matches.every(({ headers }) => headers?.some(({ name }) => name === MARK_HEADER));
  return isGuard || backendRefs.some(({ name }) => name === entryName(service));
}

function competingMatchesIn({ metadata, spec: { rules = [{}] } }: HttpRoute): CompetingMatch[] {
  return rules
    .flatMap(({ matches }): Match[] => (matches?.length ? matches : [{}]))
    .map((match) => ({ match: { ...match, path: { ...EVERY_PATH, ...match.path } }, routeName: metadata.name }));
}

/** The match for requests that meet both. Nothing if there are none, or if both ask about one header or parameter. */
function combinedMatch({ match, routeName: route }: CompetingMatch, condition: MeshCondition): Match | undefined {
  const path = narrowedPath(match.path, condition.path);
  const headers = mergeConditions(match.headers, condition.headers);
  const queryParams = mergeConditions(match.queryParams, condition.query);
  if (!path || !headers || !queryParams) return undefined;
  const twin = {
    ...match,
    path,
    ...(headers.length > 0 && { headers }),
    ...(queryParams.length > 0 && { queryParams }),
  };
  // Between equals the older HTTPRoute wins.
  const loses = isDeepStrictEqual(twin, match) || headers.length >= MAX_PARTS || queryParams.length > MAX_PARTS;
  if (route && loses)
    throw unsupportedMatchError(condition.flags ?? "a key", `a match of the HTTPRoute ${route} would go first`);
  return twin;
}

function narrowedPath(theirs: Match["path"], ours: string | undefined): Match["path"] {
  if (!ours || theirs?.type === "RegularExpression") return theirs;
  const folder = theirs?.value?.replace(/\/$/, "") ?? "";
  if (isPathWithin(folder, ours)) return theirs;
  return theirs?.type === "PathPrefix" && isPathWithin(ours, folder) ? { type: "PathPrefix", value: ours } : undefined;
}

function mergeConditions(theirs: Match["headers"] = [], ours: Record<string, TextMatch>): Match["headers"] {
  if (theirs.some(({ name }) => Object.hasOwn(ours, name.toLowerCase()) || Object.hasOwn(ours, name))) return undefined;
  const added = Object.entries(ours).map(([name, text]) =>
    "exact" in text
      ? { type: "Exact", name, value: text.exact }
      : { type: "RegularExpression", name, value: text.regex },
  );
  return [...theirs, ...added];
}

function toRules(matches: Match[], action: HttpRule): HttpRule[] {
  const distinct = [...new Map(matches.map((match) => [JSON.stringify(match), match])).values()];
  return chunked(distinct, MAX_MATCHES_PER_RULE).map((group) => ({ matches: group, ...action }));
}

export function chunked<T>(items: T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, at) => items.slice(at * size, (at + 1) * size));
}

function backend(name: string, port: number): HttpRule["backendRefs"] {
  return [{ group: "", kind: "Service", name, port, weight: 1 }];
}
