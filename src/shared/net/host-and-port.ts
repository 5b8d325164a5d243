/** An IPv6 address is put in brackets. */
export function bracketIpv6(host: string): string {
  return host.includes(":") ? `[${host}]` : host;
}

export function hostAndPort(host: string, port: number | string): string {
  return `${bracketIpv6(host)}:${port}`;
}

/** A URL's host as it is dialled: an IPv6 address has no brackets. */
export function unbracketedHost({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, "");
}
