import { isDeepStrictEqual } from "node:util";
import * as v from "valibot";
import type { KubeObject, Service } from "../../../kube/objects.ts";
import { UserError } from "../../../util/errors.ts";
import { chunked, defaultRule, isDefaultRule, isKeyRule, rulesFor } from "./gateway-api.ts";
import { HTTP_ROUTES, HttpRoute } from "./http-route-schema.ts";
import { createEdit, isCreatedFor, type MeshEdit, type MeshKind, type MeshRouting } from "./mesh-kind.ts";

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
