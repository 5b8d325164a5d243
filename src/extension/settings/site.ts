/** An origin, or with `subdomains` all the origins at and below its host that share its scheme and port. */
export interface Site {
  scheme: "http" | "https";
  host: string;
  /** With its colon; empty for the scheme's own. */
  port: string;
  subdomains: boolean;
}

const SITE = /^(?:(https?):\/\/)?(\*\.)?([^\s/\\?#@*]+)\/?$/i;
const HOST = /^(?:[a-z0-9_-]+(?:\.[a-z0-9_-]+)*|\[[0-9a-f:]+\])$/;
const LOOPBACK = /^(?:(?:.+\.)?localhost|127\.[\d.]+|\[::1\])(?::\d+)?$/i;

/** Without a scheme, loopback means http and all else https. */
export function parseSite(text: string): Site | undefined {
  const [, typedScheme, star, authority] = SITE.exec(text) ?? [];
  if (!authority) return undefined;
  const scheme = (typedScheme?.toLowerCase() ?? (LOOPBACK.test(authority) ? "http" : "https")) as Site["scheme"];
  if (!URL.canParse(`${scheme}://${authority}`)) return undefined;
  const { hostname: host, port } = new URL(`${scheme}://${authority}`);
  if (!HOST.test(host) || (star && !/\.[a-z][^.]*$/.test(host))) return undefined;
  return { scheme, host, port: port && `:${port}`, subdomains: Boolean(star) };
}

/** For text that the settings' schema has passed. */
export function siteOf(text: string): Site {
  const site = parseSite(splitAddress(text).origin);
  if (!site) throw new Error(`${text} names no site`);
  return site;
}

export function siteText({ scheme, host, port, subdomains }: Site): string {
  return `${scheme}://${subdomains ? "*." : ""}${host}${port}`;
}

/** Cuts an address or a pattern before its path, which may be empty. */
export function splitAddress(text: string): { origin: string; path: string } {
  const origin = /^(?:[a-z]+:\/\/)?[^/]*/i.exec(text)?.[0] ?? "";
  return { origin, path: text.slice(origin.length) };
}

export function isOnSite(address: string, site: Site): boolean {
  if (!URL.canParse(address)) return false;
  const { protocol, hostname, port } = new URL(address);
  const isHost = hostname === site.host || (site.subdomains && hostname.endsWith(`.${site.host}`));
  return isHost && protocol === `${site.scheme}:` && (port && `:${port}`) === site.port;
}
