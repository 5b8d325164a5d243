import { baggageWithKey, carriedKeys, KEY_HEADER } from "../../net/routing/carriers.ts";
import { type HeaderPair, headerValues } from "../../net/http/headers.ts";
import { RoutedRequest, URL_ORIGIN } from "../../net/routing/request.ts";
import { ENTRY_PATH } from "../preview-address.ts";
import { isLinkCookie } from "./cookie.ts";
import { endToEnd } from "./headers.ts";
import type { Admission } from "./verdict.ts";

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
