import { isDeepStrictEqual } from "node:util";
import * as v from "valibot";
import type { KubeObject } from "../../../kube/objects.ts";
import { appliesToSidecars, defaultRoute, hostOf, hostRoutes, parseRouteName, withMatches } from "./istio.ts";
import { createEdit, isCreatedByUs, isCreatedFor, type MeshEdit, type MeshKind } from "./mesh-kind.ts";
import { type IstioRoute, VIRTUAL_SERVICES, VirtualService } from "./virtual-service-schema.ts";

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
