import { type Denial, denied } from "../../shared/gateway/preview/verdict.ts";
import { type Endpoint, expiryOf } from "../../shared/protocol/sandbox/fields.ts";
import type { Route } from "../intercept/routes.ts";
import { Laptop } from "../laptop.ts";
import { expiry, hasExpired, isEnding, latest } from "../sandbox/lifetime.ts";
import type { Sandboxes } from "../sandbox/sandboxes.ts";
import type { Link } from "./store.ts";

// Whether a link works. This is worked out for each request, and never stored.

interface Shown {
  endpoints: Endpoint[];
  expiresAt: Date | undefined;
}

/** Why the link is dead, if it is. */
export function endingOf(link: Link, sandboxes: Sandboxes): Denial | undefined {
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
export function pauseOf(link: Link, sandboxes: Sandboxes): Denial | undefined {
  const { shows, createdBy } = link;
  const routes = routesOf(link, sandboxes);
  const away = routes.find(({ spec }) => !spec.target.isLive())?.spec;
  if (away || (shows.type === "intercept" && routes.length === 0)) {
    const applied = away?.sandbox ? latest(sandboxes.records.named(away.sandbox))?.applied : undefined;
    return denied("laptop-away", personIn(applied?.appliedBy ?? createdBy)).denial;
  }
  const hasFailed = (route: Route): boolean => sandboxes.host.intercepts.report(route, undefined).state === "failed";
  if (routes.length > 0 && !routes.some(hasFailed)) return undefined;
  return denied("not-ready", shows.type === "intercept" ? link.service : shows.name).denial;
}

export function routesOf({ key, shows }: Link, { host }: Sandboxes): Route[] {
  const keyed = host.routes.list().filter(({ rule, aliases }) => rule.key === key || aliases.includes(key));
  return keyed.filter(({ spec: { holder, sandbox } }) =>
    shows.type === "intercept"
      ? holder instanceof Laptop && holder.identity.startsWith(shows.laptop)
      : sandbox !== undefined,
  );
}

/** Its own expiry, or that of what it shows if that comes first. */
export function lastMoment(link: Link, sandboxes: Sandboxes): string {
  const other = shownBy(link, sandboxes)?.expiresAt?.toISOString();
  return other && other < link.expiresAt ? other : link.expiresAt;
}

export function isSameEndpoint(a: Endpoint | undefined, b: Endpoint): boolean {
  return a?.name === b.name && a.target === b.target;
}

/** A later sandbox or group of the same name has another key, and so does not bring a link back. */
function shownBy({ shows, key }: Link, { records, groups }: Sandboxes): Shown | undefined {
  if (shows.type === "intercept") return undefined;
  if (shows.type === "sandbox") {
    const record = latest(records.named(shows.name));
    if (record?.routingKey !== key || isEnding(record)) return undefined;
    return { endpoints: record.applied?.spec.defaultRouteGroup?.endpoints ?? [], expiresAt: expiry(record) };
  }
  const group = groups.named(shows.name).find(({ record }) => record.routingKey === key)?.record;
  // Removing an expired group's record takes a while, and may fail.
  if (!group || hasExpired(group)) return undefined;
  return { endpoints: group.spec.endpoints, expiresAt: expiryOf(group.spec.ttl, group) };
}

/** A visitor has no use for the machine's or the token's name in `ana@laptop (token ana)`. */
function personIn(owner: string): string {
  return owner.replace(/@.*| \(.*/, "");
}
