// Builds and parses the URLs of preview links. A preview URL is the address at which browsers reach a gateway: either
// `https://preview.example.com`, or `https://*.preview.example.com`, which gives each link its own host.

import { LINK_NAME } from "../protocol/preview/link-token.ts";
import { usageError } from "../util/errors.ts";
import { quoted } from "../util/text.ts";

/** The value of `--preview-url` that turns preview links off. */
export const NO_PREVIEWS = "none";

/**
 * A link's URL is this path followed by its token. Opening it sets a cookie, and redirects to whatever follows the
 * token.
 */
export const ENTRY_PATH = "/_devtunnel/";

/** Matches the end of the token in a link. A `;` starts the optional `;key=…` part. */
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

/** Returns the host of a preview URL, including its `*.` if it has one. */
export function previewHost(previewUrl: string | undefined): string | undefined {
  const [, , wildcard = "", host] = PREVIEW_URL.exec(previewUrl ?? "") ?? [];
  return host && wildcard + host;
}

/**
 * Derives a preview URL from the gateway's own URL. Returns undefined if the gateway is below a path prefix, because an
 * app needs the whole host.
 */
export function defaultPreviewUrl(gatewayUrl: string): string | undefined {
  const { origin, pathname } = new URL(gatewayUrl.replace(/^ws/, "http"));
  return pathname === "/" ? origin : undefined;
}

export function isWildcard(previewUrl: string | undefined): boolean {
  return previewUrl?.includes("*") ?? false;
}

/** Under a wildcard preview URL, returns the name of the link that a Host header refers to. */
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
 * Adds the routing key to a link, for the browser extension to read. It follows the token because in a query or a
 * fragment it would reach the app, and would have no fixed position for a pattern to match.
 */
export function withKeyInUrl(url: string, key: string): string {
  const start = url.indexOf(ENTRY_PATH) + ENTRY_PATH.length;
  const end = start + url.slice(start).search(TOKEN_END);
  return `${url.slice(0, end)};key=${key}${url.slice(end)}`;
}

/**
 * Splits what follows ENTRY_PATH into the token and the page. A `;key=…` part is dropped, as only the stored key is
 * trusted.
 */
export function splitEntryPath(rest: string): { token: string; page: string } {
  const end = rest.search(TOKEN_END);
  return { token: rest.slice(0, end), page: rest.slice(end).replace(/^;[^/?#]*/, "") };
}

/** Makes a path safe for a Location header, in which one that starts with two slashes would name another site. */
export function localLocation(text: string): string {
  const path = text.startsWith("/") ? text : `/${text}`;
  return /^\/[/\\]/.test(path) ? `/.${path}` : path;
}
