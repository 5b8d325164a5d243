/** Puts an IPv6 address in brackets, and returns any other host unchanged. */
export function bracketIpv6(host: string): string {
  return host.includes(":") ? `[${host}]` : host;
}

export function hostAndPort(host: string, port: number | string): string {
  return `${bracketIpv6(host)}:${port}`;
}

/** Returns a URL's host in the form that `connect` takes, in which an IPv6 address has no brackets. */
export function unbracketedHost({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, "");
}
