// Works out which host permissions the extension needs, as the browser's match patterns.

import { widestSite } from "./placeholders.ts";
import type { Settings, Setup } from "./schema.ts";
import { siteOf, siteText } from "./site.ts";

export function accessForSetup({ sites, key, redirects }: Setup): string[] {
  const pages = sites.map(patternOf);
  // A permission for an http(s) site does not cover its WebSockets, which need the key too.
  const sockets = key ? pages.map((pattern) => pattern.replace(/^http/, "ws")) : [];
  const bundles = redirects.flatMap(({ from, to }) => [from, widestSite(to)]).map(patternOf);
  return [...new Set([...pages, ...sockets, ...bundles])];
}

export function accessForPages({ pullRequests }: Settings): string[] {
  return [...new Set(pullRequests?.pages.map(patternOf))];
}

/** A button cannot prompt for permissions, so this includes every host that any of the team's builds could need. */
export function accessForButtons(settings: Settings): string[] {
  return [...new Set([...accessForPages(settings), ...(settings.pullRequests?.builds ?? []).flatMap(accessForSetup)])];
}

export function accessForSettings(settings: Settings): string[] {
  return [...new Set([...settings.setups.flatMap(accessForSetup), ...accessForButtons(settings)])];
}

/** Returns just the hosts of match patterns, for use in messages. */
export function hostsOf(patterns: string[]): string[] {
  return [...new Set(patterns.map((pattern) => pattern.split("/")[2] ?? pattern))];
}

function patternOf(address: string): string {
  return `${siteText(siteOf(address))}/*`;
}
