// Decides whether a preview link works at the moment. This is computed for each request, and is never stored.

import { denied, type LinkDenial } from "../../shared/gateway/preview/verdict.ts";
import { expiryOf, type SandboxEndpoint } from "../../shared/protocol/sandbox/fields.ts";
import type { AgentRoute } from "../intercept/route.ts";
import { Laptop } from "../laptop.ts";
import { hasGroupExpired, isBeingDeleted, latestRecord, sandboxExpiry } from "../sandbox/records.ts";
import type { Sandboxes } from "../sandbox/sandboxes.ts";
import type { PreviewLink } from "./store.ts";

interface SubjectState {
  endpoints: SandboxEndpoint[];
  expiresAt: Date | undefined;
}

/** Returns why the link has ended, or undefined if it has not. */
export function permanentDenial(link: PreviewLink, sandboxes: Sandboxes): LinkDenial | undefined {
  const { shows, revokedAt, expiresAt } = link;
  if (revokedAt) return denied("revoked", undefined, revokedAt).denial;
  if (Date.parse(expiresAt) <= Date.now()) return denied("expired", undefined, expiresAt).denial;
  if (shows.type === "intercept") return undefined;
  const subject = findSubject(link, sandboxes);
  if (!subject) return denied(`${shows.type}-deleted`, shows.name).denial;
  const { endpoint } = shows;
  const isDeclared = !endpoint || subject.endpoints.some((each) => isSameEndpoint(each, endpoint));
  return isDeclared ? undefined : denied("endpoint-removed", endpoint.name).denial;
}

/**
 * Returns why the link cannot be used right now, if so. While its routes are missing or broken, requests would reach
 * the cluster's usual pods, and the visitor would mistake those for the change.
 */
export function temporaryDenial(link: PreviewLink, sandboxes: Sandboxes): LinkDenial | undefined {
  const { shows, createdBy } = link;
  const routes = routesOfLink(link, sandboxes);
  const away = routes.find(({ spec }) => !spec.target.isLive())?.spec;
  if (away || (shows.type === "intercept" && routes.length === 0)) {
    const applied = away?.sandbox ? latestRecord(sandboxes.records.named(away.sandbox))?.applied : undefined;
    return denied("laptop-away", personIn(applied?.appliedBy ?? createdBy)).denial;
  }
  const hasFailed = (route: AgentRoute): boolean =>
    sandboxes.deps.intercepts.report(route, undefined).state === "failed";
  if (routes.length > 0 && !routes.some(hasFailed)) return undefined;
  return denied("not-ready", shows.type === "intercept" ? link.service : shows.name).denial;
}

/**
 * Returns the routes that send the link's requests to the change: those of its laptop, or of sandboxes, for its key.
 */
export function routesOfLink({ key, shows }: PreviewLink, { deps }: Sandboxes): AgentRoute[] {
  const keyed = deps.routes.list().filter(({ rule, aliases }) => rule.key === key || aliases.includes(key));
  return keyed.filter(({ spec: { holder, sandbox } }) =>
    shows.type === "intercept"
      ? holder instanceof Laptop && holder.identity.startsWith(shows.laptop)
      : sandbox !== undefined,
  );
}

/** Returns the link's expiry time, or that of its sandbox or route group if that is earlier. */
export function effectiveExpiry(link: PreviewLink, sandboxes: Sandboxes): string {
  const other = findSubject(link, sandboxes)?.expiresAt?.toISOString();
  return other && other < link.expiresAt ? other : link.expiresAt;
}

export function isSameEndpoint(a: SandboxEndpoint | undefined, b: SandboxEndpoint): boolean {
  return a?.name === b.name && a.target === b.target;
}

/**
 * Finds the sandbox or route group that a link previews. The routing key must match too, so that a new one with the
 * same name does not revive the links of a deleted one.
 */
function findSubject({ shows, key }: PreviewLink, { records, groups }: Sandboxes): SubjectState | undefined {
  if (shows.type === "intercept") return undefined;
  if (shows.type === "sandbox") {
    const record = latestRecord(records.named(shows.name));
    if (record?.routingKey !== key || isBeingDeleted(record)) return undefined;
    return { endpoints: record.applied?.spec.defaultRouteGroup?.endpoints ?? [], expiresAt: sandboxExpiry(record) };
  }
  const group = groups.named(shows.name).find(({ record }) => record.routingKey === key)?.record;
  // An expired group counts as deleted, because removing its record takes time and may fail.
  if (!group || hasGroupExpired(group)) return undefined;
  return { endpoints: group.spec.endpoints, expiresAt: expiryOf(group.spec.ttl, group) };
}

/**
 * Shortens an owner such as `ana@laptop (token ana)` to `ana`. A visitor does not need the machine's or the token's
 * name.
 */
function personIn(owner: string): string {
  return owner.replace(/@.*| \(.*/, "");
}
