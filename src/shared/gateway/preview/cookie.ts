import type { IncomingHttpHeaders } from "node:http";
import { parseCookies } from "../../net/routing/header-lists.ts";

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
