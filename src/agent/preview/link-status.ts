import { type Denial, denied } from "../../shared/gateway/preview/verdict.ts";
import { expiryOf, type SandboxEndpoint } from "../../shared/protocol/sandbox/fields.ts";
import type { AgentRoute } from "../intercept/route.ts";
import { Laptop } from "../laptop.ts";
import { hasGroupExpired, isBeingDeleted, latestRecord, sandboxExpiry } from "../sandbox/records.ts";
import type { Sandboxes } from "../sandbox/sandboxes.ts";
import type { PreviewLink } from "./store.ts";

// Whether a link works. This is worked out for each request, and never stored.

interface Shown {
  endpoints: SandboxEndpoint[];
  expiresAt: Date | undefined;
}

/** Why the link is dead, if it is. */
export function permanentDenial(link: PreviewLink, sandboxes: Sandboxes): Denial | undefined {
  const { shows, revokedAt, expiresAt } = link;
  if (revokedAt) return denied("revoked", undefined, revokedAt).denial;
  if (Date.parse(expiresAt) <= Date.now()) return denied("expired", undefined, expiresAt).denial;
  if (shows.type === "intercept") return undefined;
  const shown = shownBy(link, sandboxes);
  if (!shown) return denied(`${shows.type}-deleted`, shows.name).denial;
  const { endpoint } = shows;
  const isDeclared = !endpoint || shown.endpoints.some((each) => isSameEndpoint(each, endpoint));
  return isDeclared ? undefined : denied("endpoint-removed", endpoint.name).denial;
}

/** Why a visitor would get the cluster's own pods at present, and take them for the change. */
export function temporaryDenial(link: PreviewLink, sandboxes: Sandboxes): Denial | undefined {
  const { shows, createdBy } = link;
  const routes = routesOf(link, sandboxes);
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

export function routesOf({ key, shows }: PreviewLink, { deps: host }: Sandboxes): AgentRoute[] {
  const keyed = host.routes.list().filter(({ rule, aliases }) => rule.key === key || aliases.includes(key));
  return keyed.filter(({ spec: { holder, sandbox } }) =>
    shows.type === "intercept"
      ? holder instanceof Laptop && holder.identity.startsWith(shows.laptop)
      : sandbox !== undefined,
  );
}

/** Its own expiry, or that of what it shows if that comes first. */
export function effectiveExpiry(link: PreviewLink, sandboxes: Sandboxes): string {
  const other = shownBy(link, sandboxes)?.expiresAt?.toISOString();
  return other && other < link.expiresAt ? other : link.expiresAt;
}

export function isSameEndpoint(a: SandboxEndpoint | undefined, b: SandboxEndpoint): boolean {
  return a?.name === b.name && a.target === b.target;
}

/** A later sandbox or group of the same name has another key, and so does not bring a link back. */
function shownBy({ shows, key }: PreviewLink, { records, groups }: Sandboxes): Shown | undefined {
  if (shows.type === "intercept") return undefined;
  if (shows.type === "sandbox") {
    const record = latestRecord(records.named(shows.name));
    if (record?.routingKey !== key || isBeingDeleted(record)) return undefined;
    return { endpoints: record.applied?.spec.defaultRouteGroup?.endpoints ?? [], expiresAt: sandboxExpiry(record) };
  }
  const group = groups.named(shows.name).find(({ record }) => record.routingKey === key)?.record;
  // Removing an expired group's record takes a while, and may fail.
  if (!group || hasGroupExpired(group)) return undefined;
  return { endpoints: group.spec.endpoints, expiresAt: expiryOf(group.spec.ttl, group) };
}

/** A visitor has no use for the machine's or the token's name in `ana@laptop (token ana)`. */
function personIn(owner: string): string {
  return owner.replace(/@.*| \(.*/, "");
}
