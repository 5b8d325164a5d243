import * as v from "valibot";
import { describeNetworkFailure } from "../net/network-failure.ts";
import { RefusalBody } from "../protocol/gateway/api.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { oneLine } from "../util/one-line.ts";

interface GatewayAddress {
  url: string;
  proxy?: { address: string } | undefined;
}

const CHECK_NETWORK = "Check the URL, that it is running, and that your network or VPN is up.";
const CHECK_PROXY = "Check the proxy's address, and that it is running.";

/** The first whose pattern is in an error's code and message explains it. */
const CAUSES: { pattern: RegExp; why?: string; hint?: string }[] = [
  {
    pattern: /Socks5 Authentication failed/,
    why: "the proxy does not accept the user name and password",
    hint: "Check the user in proxyAddress, and its password.",
  },
  {
    pattern: /no accepted authentication type/,
    why: "the proxy demands a user name and password",
    hint: "Write proxyAddress as user@host:port, and name the password's variable in proxyPasswordEnv.",
  },
  {
    pattern: /Socks5 proxy rejected connection/,
    hint: "Check the URL. It is the proxy that resolves its host and connects to it.",
  },
  { pattern: /ERR_TLS_CERT_ALTNAME_INVALID/, hint: "Use a name that its certificate has." },
  {
    pattern: /SELF_SIGNED|UNABLE_TO_(GET|VERIFY)/,
    why: "its certificate is signed by an authority that is not trusted here",
    hint: "Name that authority's certificate: caFile in a profile, or --relay-ca-file for an agent.",
  },
  { pattern: /CERT_HAS_EXPIRED/, hint: "Have its certificate renewed, and check this machine's clock." },
  { pattern: /EPROTO/, hint: "Check that it serves TLS on that port." },
];

export function gatewayUnreachableError({ url, proxy }: GatewayAddress, cause: unknown): UserError {
  const known = CAUSES.find(({ pattern }) => pattern.test(`${codeOf(cause)} ${messageOf(cause)}`));
  const through = proxy ? ` through the proxy ${proxy.address}` : "";
  return new UserError(`Cannot reach ${url}${through}: ${known?.why ?? describeNetworkFailure(cause)}.`, {
    hint: known?.hint ?? (proxy ? CHECK_PROXY : CHECK_NETWORK),
    code: "unreachable",
    cause,
  });
}

export function gatewayRefusalError(place: GatewayAddress, status: number | undefined, body: unknown): UserError {
  const parsed = v.safeParse(RefusalBody, body);
  if (!parsed.success) return notAGatewayError(place, status);
  const { message, hint } = parsed.output.error;
  return new UserError(`${place.url} says: ${oneLine(message)}.`, {
    hint: hint && `${oneLine(hint)}.`,
    code: status === 401 || status === 403 || status === 429 ? "token-refused" : undefined,
  });
}

/** Something else answered: a proxy whose backend is down, a login page, or another site. */
export function notAGatewayError({ url }: GatewayAddress, status = 0): UserError {
  if (status >= 502 && status <= 504) {
    return new UserError(`The proxy at ${url} cannot reach what is behind it (status ${status}).`, {
      hint: "Check that the relay or the agent is running.",
      code: "unreachable",
    });
  }
  return new UserError(`${url} does not answer like a relay or an agent (status ${status}).`, {
    hint: "Check the URL's scheme and path, and any proxy or login page in front of it.",
  });
}
