import { LINK_NAME } from "../protocol/preview/link-token.ts";
import { usageError } from "../util/errors.ts";
import { quoted } from "../util/text.ts";

// A preview URL says where browsers reach a gate: `https://preview.example.com`, or `https://*.preview.example.com`
// for a host for each link.

/** In place of a preview URL: the gate serves no links. */
export const NO_PREVIEWS = "none";

/** A link is this path and its token. Opening it sets a cookie, and leads on to whatever follows the token. */
export const ENTRY_PATH = "/_devtunnel/";

/** What ends the token in a link. A `;` begins the key that a link may name. */
const TOKEN_END = /[;/?#]|$/;

const PREVIEW_URL = /^(https?:\/\/)(\*\.)?([a-z0-9][a-z0-9.-]{0,220}|\[[\da-f:.]+\])(:\d{1,5})?\/?$/i;

export function parsePreviewUrl(typed: string | undefined): string | undefined {
  if (typed === undefined || typed === NO_PREVIEWS) return typed;
  const [, scheme, wildcard = "", host, port = ""] = PREVIEW_URL.exec(typed) ?? [];
  if (scheme && URL.canParse(typed.replace("*", "x"))) {
    return new URL(scheme + host + port).origin.replace("//", `//${wildcard}`);
  }
  throw usageError(
    `${quoted(typed)} is no URL for previews.`,
    "Write it without a path, as https://preview.example.com or https://*.preview.example.com; or write none.",
  );
}

/** The host of a preview URL, with its `*` if it has one. */
export function previewHost(previewUrl: string | undefined): string | undefined {
  const [, , wildcard = "", host] = PREVIEW_URL.exec(previewUrl ?? "") ?? [];
  return host && wildcard + host;
}

/** The preview URL of a gate that was given none. Nothing for one below a path, since an app needs the whole host. */
export function defaultPreviewUrl(gateUrl: string): string | undefined {
  const { origin, pathname } = new URL(gateUrl.replace(/^ws/, "http"));
  return pathname === "/" ? origin : undefined;
}

export function isWildcard(previewUrl: string | undefined): boolean {
  return previewUrl?.includes("*") ?? false;
}

/** The name of the link that has this Host header to itself. */
export function nameInHost(previewUrl: string | undefined, host = ""): string | undefined {
  const [name = "", ...domain] = host
    .toLowerCase()
    .replace(/\.?(:\d*)?$/, "")
    .split(".");
  return LINK_NAME.test(name) && previewHost(previewUrl) === ["*", ...domain].join(".") ? name : undefined;
}

export function previewOrigin(previewUrl: string, name: string): string {
  return previewUrl.replace("*", name);
}

export function linkUrl(previewUrl: string, name: string, secret: string, path: string): string {
  return previewOrigin(previewUrl, name) + ENTRY_PATH + name + secret + (path === "/" ? "" : path);
}

/**
 * The same link, naming its key for the browser extension. In a query or a fragment the key would reach the app, and
 * have no fixed place for a pattern to find it.
 */
export function withKeyInUrl(url: string, key: string): string {
  const start = url.indexOf(ENTRY_PATH) + ENTRY_PATH.length;
  const end = start + url.slice(start).search(TOKEN_END);
  return `${url.slice(0, end)};key=${key}${url.slice(end)}`;
}

/** Splits what follows ENTRY_PATH. A key that is named there is dropped: only the stored one counts. */
export function splitEntryPath(rest: string): { token: string; page: string } {
  const end = rest.search(TOKEN_END);
  return { token: rest.slice(0, end), page: rest.slice(end).replace(/^;[^/?#]*/, "") };
}

/** As a Location, a path that begins with two slashes would name another site. */
export function localLocation(text: string): string {
  const path = text.startsWith("/") ? text : `/${text}`;
  return /^\/[/\\]/.test(path) ? `/.${path}` : path;
}
