import http, { type ClientRequest, type IncomingMessage } from "node:http";
import https from "node:https";
import type { Socket } from "node:net";
import { pipeline } from "node:stream";
import { TLSSocket } from "node:tls";
import { createGunzip } from "node:zlib";
import type { KubeTarget } from "../config/target.ts";

export interface RequestTimeouts {
  /** The time allowed for connecting, including any proxy and the TLS handshake. */
  connectMs: number;
  /** The time allowed for a response to begin, and then for each further part of it. */
  responseMs: number;
  /** The time allowed for the response to a read on a reused connection. After it, the read is retried on a new one. */
  reusedMs: number;
}

export const DEFAULT_TIMEOUTS: RequestTimeouts = { connectMs: 5000, responseMs: 15_000, reusedMs: 2000 };

/** Idle connections are closed soon, because a write cannot be retried if its connection turns out to have died. */
const IDLE_MS = 4000;
const TCP_KEEP_ALIVE_MS = 15_000;

export interface HttpAgents {
  pooled: http.Agent;
  /** This agent opens a new connection for each request. */
  fresh: http.Agent;
}

export type ProxyAgentFactory = (proxy: string, connectMs: number, options: http.AgentOptions) => Promise<http.Agent>;

export async function createHttpAgents(
  { server, proxy }: KubeTarget,
  { connectMs }: RequestTimeouts,
  createProxyAgent: ProxyAgentFactory | undefined,
): Promise<HttpAgents> {
  const pooled = { keepAlive: true, timeout: IDLE_MS };
  if (proxy && createProxyAgent) {
    return {
      pooled: await createProxyAgent(proxy, connectMs, pooled),
      fresh: await createProxyAgent(proxy, connectMs, {}),
    };
  }
  const { Agent } = server.startsWith("https:") ? https : http;
  return { pooled: new Agent(pooled), fresh: new Agent() };
}

export function startRequest({ server }: KubeTarget, path: string, options: https.RequestOptions): ClientRequest {
  return (server.startsWith("https:") ? https : http).request(server + path, options);
}

export function closeIdleSockets(agent: http.Agent): void {
  for (const socket of Object.values(agent.freeSockets).flat()) socket?.destroy();
}

/**
 * Calls `fail` if the request does not connect, or its response does not begin, in time. Returns a function that
 * cancels the timeouts.
 */
export function startTimeouts(
  request: ClientRequest,
  { connectMs, responseMs, reusedMs }: RequestTimeouts,
  repeatable: boolean,
  fail: (cause: Error) => void,
): () => void {
  let timer: NodeJS.Timeout | undefined;
  let stopped = false;
  const allow = (ms: number, what: string): void => {
    clearTimeout(timer);
    if (!stopped) timer = setTimeout(() => fail(new Error(`no ${what} within ${ms / 1000} s`)), ms);
  };
  allow(connectMs, "connection");
  request.once("socket", (socket: Socket) => {
    const connected = (): void => {
      socket.setNoDelay(true).setKeepAlive(true, TCP_KEEP_ALIVE_MS);
      allow(repeatable && request.reusedSocket ? reusedMs : responseMs, "response");
    };
    if (request.reusedSocket) connected();
    else if (socket instanceof TLSSocket) socket.once("secureConnect", connected);
    else if (socket.connecting) socket.once("connect", connected);
    else connected();
  });
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}

const MAX_BODY_BYTES = 64 << 20;

export async function readBody(response: IncomingMessage, { responseMs }: RequestTimeouts): Promise<string> {
  const silence = setTimeout(
    () => response.destroy(new Error(`the response stalled for ${responseMs / 1000} s`)),
    responseMs,
  );
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    const gzipped = response.headers["content-encoding"] === "gzip";
    for await (const chunk of gzipped ? pipeline(response, createGunzip(), () => {}) : response) {
      silence.refresh();
      size += chunk.length;
      if (size > MAX_BODY_BYTES) throw new Error(`the response is larger than ${MAX_BODY_BYTES >> 20} MiB`);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks).toString();
  } finally {
    clearTimeout(silence);
  }
}
