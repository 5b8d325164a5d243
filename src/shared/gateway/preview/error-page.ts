// The pages that a visitor sees when a link does not work. They are written for someone who has never heard of
// devtunnel.

import type { HeaderPair } from "../../net/http/headers.ts";
import type { DenialReason, LinkDenial } from "./verdict.ts";

interface Page {
  status: number;
  headers: HeaderPair[];
  body: string;
}

type Wording = [status: number, title: string, why: string, next: string];

const ASK_FOR_NEW_LINK = "Ask whoever sent it to you for a new one.";
const RETRY = "The link is still good. Reload this page in a moment.";

const WORDINGS: Record<DenialReason, (subject: string, at: string) => Wording> = {
  expired: (_, at) => [410, "This preview link has expired", `It worked until ${at}.`, ASK_FOR_NEW_LINK],
  revoked: (_, at) => [410, "This preview link was revoked", `It was switched off on ${at}.`, ASK_FOR_NEW_LINK],
  "sandbox-deleted": (name) => [410, "This preview is gone", `Its sandbox, ${name}, was deleted.`, ASK_FOR_NEW_LINK],
  "routegroup-deleted": (name) => [
    410,
    "This preview is gone",
    `Its route group, ${name}, was deleted.`,
    ASK_FOR_NEW_LINK,
  ],
  "endpoint-removed": (name) => [
    410,
    "This preview is gone",
    `Its endpoint, ${name}, was removed or changed.`,
    ASK_FOR_NEW_LINK,
  ],
  "laptop-away": (name) => [
    503,
    "The developer's laptop is away",
    `This preview runs on ${name}'s laptop, which is offline or has stopped sharing it.`,
    "The link is still good. Reload this page once they are back.",
  ],
  "not-ready": (name) => [503, "This preview is not ready", `Requests to ${name} do not reach the change yet.`, RETRY],
  "cluster-away": () => [
    503,
    "This preview cannot be reached",
    "The cluster that it runs in is not connected.",
    "Reload this page in a moment.",
  ],
  unreachable: (name) => [502, "The app does not respond", `Nothing usable came from ${name}.`, RETRY],
  busy: () => [503, "This preview is too busy", "It has too many open connections.", RETRY],
  unknown: () => [
    404,
    "This preview link is not known",
    "It may have been cut short when it was copied, or it ended long ago.",
    "Check that you have the whole link, or ask for a new one.",
  ],
  "no-link": () => [
    404,
    "This page needs a preview link",
    "An address from the address bar works only in a browser that has opened the link itself.",
    "Open the link that you were sent, with cookies allowed.",
  ],
  "too-many-guesses": () => [
    429,
    "Too many wrong links",
    "Too many unknown links were tried from your network.",
    "Wait a minute, and check that you have the whole link.",
  ],
  unsupported: (what) => [400, "A preview cannot do this", `It does not carry ${what}.`, "The rest of the app works."],
};

const STYLE = `:root{color-scheme:light dark}
body{font:1.05rem/1.55 system-ui,sans-serif;max-width:34rem;margin:18vh auto 0;padding:0 1.5rem;overflow-wrap:anywhere}
h1{font-size:1.6rem;line-height:1.25}
footer{margin-top:2.5rem;padding-top:.8rem;border-top:1px solid #8885;font-size:.85rem;opacity:.7}`;

/** The headers for every response that the gateway itself generates, since the request's URL may contain a secret. */
export const PRIVACY_HEADERS: HeaderPair[] = [
  ["cache-control", "no-store"],
  ["referrer-policy", "no-referrer"],
  ["x-robots-tag", "noindex"],
];

/** Renders the page as HTML if the request accepts that, and otherwise as plain text. */
export function errorPageFor({ reason, subject = "the app", at = "" }: LinkDenial, accept = ""): Page {
  const known = Object.hasOwn(WORDINGS, reason) ? (reason as DenialReason) : "unreachable";
  const [status, ...sentences] = WORDINGS[known](subject, `${at.slice(0, 10)} at ${at.slice(11, 16)} UTC`);
  const isHtml = accept.includes("text/html");
  const body = isHtml ? html(sentences.map(escapeHtml)) : `${sentences[0]}.\n${sentences.slice(1).join(" ")}\n`;
  const headers: HeaderPair[] = [
    ...PRIVACY_HEADERS,
    ["content-type", `text/${isHtml ? "html" : "plain"}; charset=utf-8`],
    ["content-length", String(Buffer.byteLength(body))],
    ["content-security-policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:"],
    ["x-content-type-options", "nosniff"],
    ["devtunnel-preview", known],
  ];
  if (status === 429) headers.push(["retry-after", "60"]);
  return { status, headers, body };
}

function html([title, why, next]: string[]): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>${title}</title>
<style>${STYLE}</style>
<main><h1>${title}</h1><p>${why}</p><p>${next}</p></main>
<footer>devtunnel preview</footer>
</html>
`;
}

function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);
}
