import http, { type Agent, type IncomingMessage } from "node:http";
import https from "node:https";
import { isIPv4 } from "node:net";
import type { Duplex } from "node:stream";
import * as v from "valibot";
import { WebSocket } from "ws";
import { describeNetworkFailure } from "../net/network-failure.ts";
import { WEB_SOCKET_OPTIONS, WebSocketStream } from "../net/web-socket-stream.ts";
import { ClusterDirectory, GATEWAY_PATHS, RefusalBody } from "../protocol/gateway/api.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { oneLine } from "../util/one-line.ts";

/** A relay or an exposed agent, and how to connect to it. It holds secrets, so never log it. */
export interface GatewayTarget {
  /** The URL is in the form that `normalizeGatewayUrl` returns. */
  url: string;
  token: string;
  /** CA certificates in PEM form, which replace the system's. */
  ca?: string | undefined;
  proxy?: { address: string; agent: Agent } | undefined;
}

const RESPONSE_TIMEOUT_MS = 10_000;
const MAX_RESPONSE_BYTES = 4 << 20;

/** Converts a URL that a user typed to `ws://` or `wss://`, without credentials, a query or a final slash. */
export function normalizeGatewayUrl(typed: string): string {
  const { protocol, host, pathname } = new URL(typed);
  return `${protocol.replace(/^http/, "ws")}//${host}${pathname.replace(/\/+$/, "")}`;
}

/** Whether a token that is sent to `url` would cross a network unencrypted. */
export function isUnencrypted(url: string, proxy?: string): boolean {
  const hosts = [url, ...(proxy ? [proxy] : [])].map((each) => new URL(each).hostname);
  return url.startsWith("ws:") && !hosts.every(isLoopback);
}

export function isLoopback(host: string): boolean {
  return ["localhost", "[::1]", "::1"].includes(host) || (isIPv4(host) && host.startsWith("127."));
}

/** Makes one attempt to open a WebSocket, and never follows a redirect. `signal` cancels only the opening. */
export function openGatewayStream(
  target: GatewayTarget,
  path: string,
  query: Record<string, string | undefined>,
  signal?: AbortSignal,
): Promise<Duplex> {
  const given = Object.entries(query).filter((entry): entry is [string, string] => entry[1] !== undefined);
  const url = `${target.url}${path}?${new URLSearchParams(given)}`;
  return attempt(target, signal, (resolve, reject) => {
    const socket = new WebSocket(url, { ...requestOptions(target), ...WEB_SOCKET_OPTIONS });
    socket.on("error", reject);
    socket.once("open", () => resolve(new WebSocketStream(socket)));
    socket.once("unexpected-response", (_, response) => {
      jsonOf(response).then((body) => reject(gatewayRefusalError(target, response.statusCode, body)), reject);
    });
    return () => socket.terminate();
  });
}

export function fetchGatewayDirectory(target: GatewayTarget, signal?: AbortSignal): Promise<ClusterDirectory> {
  const url = target.url.replace(/^ws/, "http") + GATEWAY_PATHS.clusters;
  const read = async (response: IncomingMessage): Promise<ClusterDirectory> => {
    const body = await jsonOf(response);
    if (response.statusCode !== 200) throw gatewayRefusalError(target, response.statusCode, body);
    const parsed = v.safeParse(ClusterDirectory, body);
    if (!parsed.success) throw notAGatewayError(target, response.statusCode);
    return parsed.output;
  };
  return attempt(target, signal, (resolve, reject) => {
    const request = (url.startsWith("https:") ? https : http).get(url, requestOptions(target));
    request.on("error", reject).once("response", (response) => read(response).then(resolve, reject));
    return () => request.destroy();
  });
}

function requestOptions({
  token,
  ca,
  proxy,
}: GatewayTarget): https.RequestOptions & { headers: Record<string, string> } {
  return { headers: { authorization: `Bearer ${token}` }, ca, agent: proxy?.agent };
}

/** Runs `start` with a timeout, and turns its failure into a UserError. `start` returns a function that cancels it. */
async function attempt<T>(
  target: GatewayTarget,
  signal: AbortSignal | undefined,
  start: (resolve: (result: T) => void, reject: (error: unknown) => void) => () => void,
): Promise<T> {
  signal?.throwIfAborted();
  let cancel = (): void => {};
  let abort = (): void => {};
  let timer: NodeJS.Timeout | undefined;
  try {
    return await new Promise<T>((resolve, reject) => {
      abort = () => reject(signal?.reason);
      signal?.addEventListener("abort", abort);
      timer = setTimeout(
        () => reject(new Error(`it did not respond within ${RESPONSE_TIMEOUT_MS / 1000} s`)),
        RESPONSE_TIMEOUT_MS,
      );
      cancel = start(resolve, reject);
    });
  } catch (error) {
    cancel();
    signal?.throwIfAborted();
    throw error instanceof UserError ? error : gatewayUnreachableError(target, error);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

/** Resolves to undefined if the body is not JSON or is too large. */
async function jsonOf(response: IncomingMessage): Promise<unknown> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    if (bytes > MAX_RESPONSE_BYTES) return undefined;
    chunks.push(chunk);
  }
  try {
    return JSON.parse(Buffer.concat(chunks).toString());
  } catch {
    // The parser's message is not logged, because it may quote the response.
    return undefined;
  }
}

interface GatewayAddress {
  url: string;
  proxy?: { address: string } | undefined;
}

const CHECK_NETWORK = "Check the URL, that it is running, and that your network or VPN is up.";
const CHECK_PROXY = "Check the proxy's address, and that it is running.";

/** An error is explained by the first entry whose pattern matches its code or message. */
const CAUSES: { pattern: RegExp; reason?: string; hint?: string }[] = [
  {
    pattern: /Socks5 Authentication failed/,
    reason: "the proxy does not accept the user name and password",
    hint: "Check the user in proxyAddress, and its password.",
  },
  {
    pattern: /no accepted authentication type/,
    reason: "the proxy requires a user name and password",
    hint: "Write proxyAddress as user@host:port, and name the password's variable in proxyPasswordEnv.",
  },
  {
    pattern: /Socks5 proxy rejected connection/,
    hint: "Check the URL. It is the proxy that resolves its host and connects to it.",
  },
  { pattern: /ERR_TLS_CERT_ALTNAME_INVALID/, hint: "Use a name that its certificate has." },
  {
    pattern: /SELF_SIGNED|UNABLE_TO_(GET|VERIFY)/,
    reason: "its certificate is signed by an authority that is not trusted here",
    hint: "Name that authority's certificate: caFile in a profile, or --relay-ca-file for an agent.",
  },
  { pattern: /CERT_HAS_EXPIRED/, hint: "Have its certificate renewed, and check this machine's clock." },
  { pattern: /EPROTO/, hint: "Check that it serves TLS on that port." },
];

function gatewayUnreachableError({ url, proxy }: GatewayAddress, cause: unknown): UserError {
  const known = CAUSES.find(({ pattern }) => pattern.test(`${codeOf(cause)} ${messageOf(cause)}`));
  const through = proxy ? ` through the proxy ${proxy.address}` : "";
  return new UserError(`Cannot reach ${url}${through}: ${known?.reason ?? describeNetworkFailure(cause)}.`, {
    hint: known?.hint ?? (proxy ? CHECK_PROXY : CHECK_NETWORK),
    code: "unreachable",
    cause,
  });
}

function gatewayRefusalError(gateway: GatewayAddress, status: number | undefined, body: unknown): UserError {
  const parsed = v.safeParse(RefusalBody, body);
  if (!parsed.success) return notAGatewayError(gateway, status);
  const { message, hint } = parsed.output.error;
  return new UserError(`${gateway.url} says: ${oneLine(message)}.`, {
    hint: hint && `${oneLine(hint)}.`,
    code: status === 401 || status === 403 || status === 429 ? "token-refused" : undefined,
  });
}

/**
 * The error for a response from something else, such as a proxy whose backend is down, a login page or another site.
 */
function notAGatewayError({ url }: GatewayAddress, status = 0): UserError {
  if (status >= 502 && status <= 504) {
    return new UserError(`The proxy at ${url} cannot reach what is behind it (status ${status}).`, {
      hint: "Check that the relay or the agent is running.",
      code: "unreachable",
    });
  }
  return new UserError(`${url} does not respond like a relay or an agent (status ${status}).`, {
    hint: "Check the URL's scheme and path, and any proxy or login page in front of it.",
  });
}
