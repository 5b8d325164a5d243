import http, { type Agent, type IncomingMessage } from "node:http";
import https from "node:https";
import { isIPv4 } from "node:net";
import type { Duplex } from "node:stream";
import * as v from "valibot";
import { WebSocket } from "ws";
import { WEB_SOCKET_OPTIONS, WebSocketStream } from "../net/web-socket-stream.ts";
import { ClusterDirectory, GATEWAY_PATHS } from "../protocol/gateway/api.ts";
import { UserError } from "../util/errors.ts";
import { gatewayRefusalError, gatewayUnreachableError, notAGatewayError } from "./gate-errors.ts";

/** A relay or an exposed agent, and how to get there. It holds secrets: never log it. */
export interface GatewayTarget {
  /** See `gateUrl`. */
  url: string;
  token: string;
  /** PEM, in place of the system's authorities. */
  ca?: string | undefined;
  proxy?: { address: string; agent: Agent } | undefined;
}

const RESPONSE_TIMEOUT_MS = 10_000;
const MAX_RESPONSE_BYTES = 4 << 20;

/** A URL as users may write it, as `ws://` or `wss://` with no credentials, query or final slash. */
export function normalizeGatewayUrl(typed: string): string {
  const { protocol, host, pathname } = new URL(typed);
  return `${protocol.replace(/^http/, "ws")}//${host}${pathname.replace(/\/+$/, "")}`;
}

/** Whether a token for `url` could be read on its way. */
export function isUnencrypted(url: string, proxy?: string): boolean {
  const hosts = [url, ...(proxy ? [proxy] : [])].map((each) => new URL(each).hostname);
  return url.startsWith("ws:") && !hosts.every(isLoopback);
}

export function isLoopback(host: string): boolean {
  return ["localhost", "[::1]", "::1"].includes(host) || (isIPv4(host) && host.startsWith("127."));
}

/** One attempt at a WebSocket. A redirect is never followed. `signal` cancels only the opening. */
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

/** Gives `start` a deadline, and words its failure. `start` returns the way to cancel it. */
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
        () => reject(new Error(`it did not answer within ${RESPONSE_TIMEOUT_MS / 1000} s`)),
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

/** Nothing, for a body that is not JSON or is too large. */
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
    return undefined;
  }
}
