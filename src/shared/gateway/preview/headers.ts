import type { IncomingHttpHeaders } from "node:http";
import { type HeaderPair, headerValues, withoutHeaders } from "../../net/http/headers.ts";
import { toHeaderPairs } from "../../net/http/taps.ts";
import { baggageWithKey, carriedKeys, KEY_HEADER } from "../../net/routing/carriers.ts";
import { parseCookies } from "../../net/routing/header-lists.ts";
import { RoutedRequest, URL_ORIGIN } from "../../net/routing/request.ts";
import { ENTRY_PATH, localLocation } from "../preview-address.ts";
import type { Admission } from "./verdict.ts";

const HOP_BY_HOP = ["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"];

/** Node's `rawHeaders` without those that are about one connection. Names are in lower case. */
export function endToEnd(rawHeaders: string[]): HeaderPair[] {
  const headers = toHeaderPairs(rawHeaders).map(([name, value]): HeaderPair => [name.toLowerCase(), value]);
  const named = headerValues(headers, "connection").flatMap((value) => value.toLowerCase().split(/[ \t]*,[ \t]*/));
  return withoutHeaders(headers, [...HOP_BY_HOP, ...named]);
}

const NAME = "devtunnel-preview";
/** Longer than any link is remembered, so that a dead one can still say why. */
const LIFE_SECONDS = 40 * 86_400;

export function cookieFor(headers: IncomingHttpHeaders, token: string, origin: string): string {
  const secure = origin.startsWith("https:") ? "; Secure" : "";
  return `${nameAt(headers)}=${token}; Path=/; Max-Age=${LIFE_SECONDS}; HttpOnly; SameSite=Lax${secure}`;
}

export function cookieValues(headers: IncomingHttpHeaders): string[] {
  const own = nameAt(headers);
  return parseCookies(headers.cookie ?? "").flatMap(([name, value]) => (name === own ? value : []));
}

/** Of a Cookie header's member, or of a Set-Cookie header. A cookie without a name is sent back as its value alone. */
export function isLinkCookie(text: string): boolean {
  return text.replace(/^[\s=]+/, "").startsWith(NAME);
}

/** A browser shares cookies among a host's ports, and one node may have several agents' ports. */
function nameAt({ host = "" }: IncomingHttpHeaders): string {
  const port = /:(\d{1,5})$/.exec(host)?.[1];
  return port ? `${NAME}-${port}` : NAME;
}

// A visitor's request as the app gets it: with the link's key and no other, and without the link's secret.

/** What an app takes for the word of its proxy, and the body's framing, which the caller states anew. */
const NOT_THE_VISITORS =
  /^(host|forwarded|x-forwarded-.*|x-real-ip|x-(original|rewrite)-.*|proxy-.*|expect|content-length)$/;

const SEPARATORS = new Map([
  ["cookie", ";"],
  ["baggage", ","],
  ["tracestate", ","],
]);

/** The path and query of a request's target. An absolute URL does not get to choose a host. */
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

export function headersForApp(rawHeaders: string[], address: string, { key, origin }: Admission): HeaderPair[] {
  const given = endToEnd(rawHeaders);
  const [dialled] = headerValues(given, "host");
  const headers = given.flatMap(([name, value]): HeaderPair[] => {
    // Some servers read `_` as `-`.
    if (NOT_THE_VISITORS.test(name.replaceAll("_", "-"))) return [];
    if (name === "referer" && value.includes(ENTRY_PATH)) return [];
    // A node port has as many names as there are nodes, and the app knows only one.
    if (name === "origin" && value.replace(/^https?:\/\//, "") === dialled) return [[name, origin]];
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

/** Asks the router's own reader, so that no carrier is missed. */
function carriesKey(target: string, header: string[]): boolean {
  return carriedKeys(new RoutedRequest(target, header, "")).length > 0;
}

// The app's answer as a visitor gets it.

/** These would act on the gate's whole host or domain, or command a proxy or cache in front of it. */
const BEYOND_THE_LINK =
  /^(strict-transport-security|alt-svc|clear-site-data|nel|x-accel-.*|x-sendfile|surrogate-control|.*cache-control)$/;

export function headersForBrowser(rawHeaders: string[], admission: Admission): HeaderPair[] {
  const given = endToEnd(rawHeaders);
  const headers = given.flatMap(([name, value]): HeaderPair[] => {
    if (BEYOND_THE_LINK.test(name)) return [];
    if (name === "location" || name === "content-location") return [[name, locationFor(value, admission)]];
    if (name !== "set-cookie") return [[name, value]];
    return isLinkCookie(value) ? [] : [[name, value.replace(/;\s*domain\s*=[^;]*/gi, "")]];
  });
  const kept = headerValues(given, "cache-control").flatMap((value) => value.match(/no-store|no-transform/gi) ?? []);
  return [
    ...headers,
    // A copy that is used unasked would outlive the link, or be shown for the next link on the same host.
    ["cache-control", ["private", "no-cache", ...kept].join(", ")],
    ["vary", "Cookie"],
    ["x-accel-buffering", "no"],
    ["x-robots-tag", "noindex"],
  ];
}

function locationFor(value: string, { origin, hosts }: Admission): string {
  if (!/^(https?:)?\/\//i.test(value) || !URL.canParse(value, origin)) return value;
  const { host, hostname, pathname, search, hash } = new URL(value, origin);
  const isOwn = host === new URL(origin).host || hosts.includes(host) || hosts.includes(hostname.replace(/\.$/, ""));
  return isOwn ? localLocation(pathname + search + hash) : value;
}
