import { isDeepStrictEqual } from "node:util";
import { entryName } from "../managed-objects.ts";
import { isPathWithin, type MeshCondition, type TextMatch, unsupportedMatchError } from "./conditions.ts";
import type { HttpRoute, HttpRule, Match } from "./http-route-schema.ts";
import { MARK_HEADER, type MeshRouting, markValue, serviceNameOf } from "./mesh-kind.ts";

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
    .map((match) => ({ match: { ...match, path: { ...EVERY_PATH, ...match.path } }, route: metadata.name }));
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
