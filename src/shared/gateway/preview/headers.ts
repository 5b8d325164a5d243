// Rewrites the headers that pass between a visitor's browser and the app, and handles the cookie that holds a link's
// token.

import type { IncomingHttpHeaders } from "node:http";
import { type HeaderPair, headerValues, withoutHeaders } from "../../net/http/headers.ts";
import { toHeaderPairs } from "../../net/http/taps.ts";
import { baggageWithKey, carriedKeys, KEY_HEADER } from "../../net/routing/carriers.ts";
import { parseCookies } from "../../net/routing/header-lists.ts";
import { RoutedRequest, URL_ORIGIN } from "../../net/routing/request.ts";
import { ENTRY_PATH, localLocation } from "../preview-address.ts";
import type { LinkAdmission } from "./verdict.ts";

const HOP_BY_HOP = ["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"];

/** Returns Node's `rawHeaders` without the hop-by-hop headers, and with the names in lower case. */
function endToEndHeaders(rawHeaders: string[]): HeaderPair[] {
  const headers = toHeaderPairs(rawHeaders).map(([name, value]): HeaderPair => [name.toLowerCase(), value]);
  const named = headerValues(headers, "connection").flatMap((value) => value.toLowerCase().split(/[ \t]*,[ \t]*/));
  return withoutHeaders(headers, [...HOP_BY_HOP, ...named]);
}

const COOKIE_NAME = "devtunnel-preview";
/** The cookie outlives the stored link, so that a visitor of an ended link can still be told why it ended. */
const COOKIE_MAX_AGE_SECONDS = 40 * 86_400;

export function linkCookieFor(headers: IncomingHttpHeaders, token: string, origin: string): string {
  const secure = origin.startsWith("https:") ? "; Secure" : "";
  return `${cookieNameFor(headers)}=${token}; Path=/; Max-Age=${COOKIE_MAX_AGE_SECONDS}; HttpOnly; SameSite=Lax${secure}`;
}

export function linkCookieValues(headers: IncomingHttpHeaders): string[] {
  const own = cookieNameFor(headers);
  return parseCookies(headers.cookie ?? "").flatMap(([name, value]) => (name === own ? value : []));
}

/**
 * Whether one cookie of a Cookie header, or a Set-Cookie value, is a link's cookie. A leading `=` is ignored, because a
 * browser sends a nameless cookie back as its value alone.
 */
function isLinkCookie(text: string): boolean {
  return text.replace(/^[\s=]+/, "").startsWith(COOKIE_NAME);
}

/**
 * The name includes the port, because browsers share cookies across a host's ports, and several agents may have
 * NodePorts on one node.
 */
function cookieNameFor({ host = "" }: IncomingHttpHeaders): string {
  const port = /:(\d{1,5})$/.exec(host)?.[1];
  return port ? `${COOKIE_NAME}-${port}` : COOKIE_NAME;
}

// Requests. The app receives the link's routing key and no other key, and never receives the link's secret.

/**
 * A visitor may not set the headers that an app trusts its proxy to set. The body's framing is dropped too, because
 * reverse-proxy.ts sets it again.
 */
const BLOCKED_REQUEST_HEADERS =
  /^(host|forwarded|x-forwarded-.*|x-real-ip|x-(original|rewrite)-.*|proxy-.*|expect|content-length)$/;

const SEPARATORS = new Map([
  ["cookie", ";"],
  ["baggage", ","],
  ["tracestate", ","],
]);

/** Returns the path and query of a request target. The host of an absolute URL is ignored. */
export function originForm(target: string): string {
  const rest = target.replace(URL_ORIGIN, "");
  return rest.startsWith("/") ? rest : `/${rest}`;
}

export function requestTargetForApp(target: string): string {
  const start = target.indexOf("?");
  if (start < 0) return target;
  const members = target.slice(start + 1).split("&");
  const kept = members.filter((member) => !carriesKey(`/?${member}`, []));
  return kept.length > 0 ? `${target.slice(0, start)}?${kept.join("&")}` : target.slice(0, start);
}

export function headersForApp(rawHeaders: string[], address: string, { key, origin }: LinkAdmission): HeaderPair[] {
  const given = endToEndHeaders(rawHeaders);
  const [requestedHost] = headerValues(given, "host");
  const headers = given.flatMap(([name, value]): HeaderPair[] => {
    // Some servers treat `_` in a header's name as `-`.
    if (BLOCKED_REQUEST_HEADERS.test(name.replaceAll("_", "-"))) return [];
    if (name === "referer" && value.includes(ENTRY_PATH)) return [];
    // A NodePort can be reached at any node's address, but the app is told only the link's own origin.
    if (name === "origin" && value.replace(/^https?:\/\//, "") === requestedHost) return [[name, origin]];
    return withoutKeys(name, value);
  });
  const [scheme = "", host = ""] = origin.split("://");
  const baggage = baggageWithKey(headerValues(headers, "baggage"), key);
  return [
    ["host", host],
    ...headers.filter(([name]) => name !== "baggage"),
    ["x-forwarded-host", host],
    ["x-forwarded-proto", scheme],
    ["x-forwarded-for", address],
    [KEY_HEADER, key],
    ["baggage", baggage.filter(Boolean).join(",")],
  ];
}

function withoutKeys(name: string, value: string): HeaderPair[] {
  const separator = SEPARATORS.get(name);
  if (!separator) return carriesKey("/", [name.replaceAll("_", "-"), value]) ? [] : [[name, value]];
  const isKept = (member: string): boolean => !carriesKey("/", [name, member]) && !isLinkCookie(member);
  const kept = value.split(separator).filter(isKept).join(separator).replace(/^ +/, "");
  return kept ? [[name, kept]] : [];
}

/** Whether a URL or a header carries a routing key. This uses the router's own parser, so that no place is missed. */
function carriesKey(target: string, header: string[]): boolean {
  return carriedKeys(new RoutedRequest(target, header, "")).length > 0;
}

// Responses.

/** These headers would affect the gateway's whole host or domain, or control a proxy or cache in front of it. */
const BLOCKED_RESPONSE_HEADERS =
  /^(strict-transport-security|alt-svc|clear-site-data|nel|x-accel-.*|x-sendfile|surrogate-control|.*cache-control)$/;

export function headersForBrowser(rawHeaders: string[], admission: LinkAdmission): HeaderPair[] {
  const given = endToEndHeaders(rawHeaders);
  const headers = given.flatMap(([name, value]): HeaderPair[] => {
    if (BLOCKED_RESPONSE_HEADERS.test(name)) return [];
    if (name === "location" || name === "content-location") return [[name, locationFor(value, admission)]];
    if (name !== "set-cookie") return [[name, value]];
    return isLinkCookie(value) ? [] : [[name, value.replace(/;\s*domain\s*=[^;]*/gi, "")]];
  });
  const kept = headerValues(given, "cache-control").flatMap((value) => value.match(/no-store|no-transform/gi) ?? []);
  return [
    ...headers,
    // Force revalidation. A cached copy would outlive the link, or be shown for the next link on the same host.
    ["cache-control", ["private", "no-cache", ...kept].join(", ")],
    ["vary", "Cookie"],
    ["x-accel-buffering", "no"],
    ["x-robots-tag", "noindex"],
  ];
}

function locationFor(value: string, { origin, hosts }: LinkAdmission): string {
  if (!/^(https?:)?\/\//i.test(value) || !URL.canParse(value, origin)) return value;
  const { host, hostname, pathname, search, hash } = new URL(value, origin);
  const isOwn = host === new URL(origin).host || hosts.includes(host) || hosts.includes(hostname.replace(/\.$/, ""));
  return isOwn ? localLocation(pathname + search + hash) : value;
}
