import { BlockList, isIP } from "node:net";
import { usageError } from "../util/errors.ts";
import { unbracketedHost } from "./host-and-port.ts";

export function isProxyUrl(text: string): boolean {
  return /^(https?|socks5h?):\/\/[^/]/i.test(text) && URL.canParse(text);
}

/**
 * Returns the proxy that HTTPS_PROXY, HTTP_PROXY and NO_PROXY select for `server`. The rules are Go's, as in kubectl.
 */
export function proxyFromEnvironment(server: URL, env: NodeJS.ProcessEnv): string | undefined {
  const secure = server.protocol === "https:";
  const variable = secure ? "HTTPS_PROXY" : "HTTP_PROXY";
  const setting = (env[variable] || env[variable.toLowerCase()])?.trim();
  if (!setting) return undefined;

  const host = unbracketedHost(server);
  const port = server.port || (secure ? "443" : "80");
  const exemptions = (env.NO_PROXY || env.no_proxy || "").toLowerCase().split(",");
  if (host === "localhost" || inRange(host, "127.0.0.0", 8) || inRange(host, "::1", 128)) return undefined;
  if (exemptions.some((exemption) => exempts(exemption.trim(), host, port))) return undefined;

  const proxy = setting.includes("://") ? setting : `http://${setting}`;
  if (isProxyUrl(proxy)) return proxy;
  throw usageError(
    `${variable} is not an http, https or socks5 URL.`,
    "Fix or unset it, or list the cluster in NO_PROXY.",
  );
}

function exempts(exemption: string, host: string, port: string): boolean {
  if (exemption === "*") return true;
  const [, network, bits] = /^(.+)\/(\d+)$/.exec(exemption) ?? [];
  if (network) return inRange(host, network, Number(bits));

  const [, bracketed, plain, onlyPort] = /^(?:\[(.+)\]|([^:]+)):(\d+)$/.exec(exemption) ?? [];
  const name = bracketed ?? plain ?? exemption;
  if (!name || (onlyPort && onlyPort !== port)) return false;
  if (isIP(name)) return inRange(host, name, isIP(name) === 4 ? 32 : 128);
  if (isIP(host)) return false;
  // "example.com" matches itself and its subdomains. ".example.com" and "*.example.com" match only the subdomains.
  const domain = name.replace(/^\*\./, ".");
  return domain.startsWith(".") ? host.endsWith(domain) : host === domain || host.endsWith(`.${domain}`);
}

function inRange(host: string, network: string, bits: number): boolean {
  const version = isIP(network);
  if (version === 0 || version !== isIP(host) || bits > (version === 4 ? 32 : 128)) return false;
  const family = version === 4 ? "ipv4" : "ipv6";
  const range = new BlockList();
  range.addSubnet(network, bits, family);
  return range.check(host, family);
}
