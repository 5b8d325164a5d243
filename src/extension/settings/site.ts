/** A web origin. With `subdomains`, it also covers every subdomain of `host` with the same scheme and port. */
export interface SitePattern {
  scheme: "http" | "https";
  host: string;
  /** The port with its leading colon, or an empty string for the scheme's default port. */
  port: string;
  subdomains: boolean;
}

const SITE = /^(?:(https?):\/\/)?(\*\.)?([^\s/\\?#@*]+)\/?$/i;
const HOST = /^(?:[a-z0-9_-]+(?:\.[a-z0-9_-]+)*|\[[0-9a-f:]+\])$/;
const LOOPBACK = /^(?:(?:.+\.)?localhost|127\.[\d.]+|\[::1\])(?::\d+)?$/i;

/**
 * Parses a site such as `https://*.example.com`. The default scheme is http for loopback hosts and https for all
 * others.
 */
export function parseSite(text: string): SitePattern | undefined {
  const [, typedScheme, star, authority] = SITE.exec(text) ?? [];
  if (!authority) return undefined;
  const scheme = (typedScheme?.toLowerCase() ?? (LOOPBACK.test(authority) ? "http" : "https")) as SitePattern["scheme"];
  if (!URL.canParse(`${scheme}://${authority}`)) return undefined;
  const { hostname: host, port } = new URL(`${scheme}://${authority}`);
  if (!HOST.test(host) || (star && !/\.[a-z][^.]*$/.test(host))) return undefined;
  return { scheme, host, port: port && `:${port}`, subdomains: Boolean(star) };
}

/** Returns the site of an address that the settings' schema has already validated. Throws if there is none. */
export function siteOf(text: string): SitePattern {
  const site = parseSite(splitAddress(text).origin);
  if (!site) throw new Error(`${text} names no site`);
  return site;
}

export function siteText({ scheme, host, port, subdomains }: SitePattern): string {
  return `${scheme}://${subdomains ? "*." : ""}${host}${port}`;
}

/** Splits an address or a pattern into its origin and its path, which may be empty. */
export function splitAddress(text: string): { origin: string; path: string } {
  const origin = /^(?:[a-z]+:\/\/)?[^/]*/i.exec(text)?.[0] ?? "";
  return { origin, path: text.slice(origin.length) };
}

export function isOnSite(address: string, site: SitePattern): boolean {
  if (!URL.canParse(address)) return false;
  const { protocol, hostname, port } = new URL(address);
  const isHost = hostname === site.host || (site.subdomains && hostname.endsWith(`.${site.host}`));
  return isHost && protocol === `${site.scheme}:` && (port && `:${port}`) === site.port;
}
