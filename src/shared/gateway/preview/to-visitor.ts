import { type HeaderPair, headerValues } from "../../net/http/headers.ts";
import { localLocation } from "../preview-address.ts";
import { isLinkCookie } from "./cookie.ts";
import { endToEnd } from "./headers.ts";
import type { Admission } from "./verdict.ts";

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
