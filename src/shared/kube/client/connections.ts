import http, { type ClientRequest, type IncomingMessage } from "node:http";
import https from "node:https";
import type { Socket } from "node:net";
import { pipeline } from "node:stream";
import { TLSSocket } from "node:tls";
import { createGunzip } from "node:zlib";
import type { KubeTarget } from "../config/target.ts";

export interface RequestTimeouts {
  /** To connect, with any proxy and the TLS handshake. */
  connectMs: number;
  /** For an answer to begin, and then for each further part of it. */
  answerMs: number;
  /** For the answer to a read on a kept connection, before the read is tried on a new one. */
  keptMs: number;
}

export const DEFAULT_TIMEOUTS: RequestTimeouts = { connectMs: 5000, answerMs: 15_000, keptMs: 2000 };

/** Short, because a write cannot be repeated if its connection turns out to have died meanwhile. */
const IDLE_MS = 4000;
const TCP_KEEP_ALIVE_MS = 15_000;

export interface HttpAgents {
  kept: http.Agent;
  /** Dials anew each time. */
  fresh: http.Agent;
}

export async function createHttpAgents(
  { server, proxy }: KubeTarget,
  { connectMs }: RequestTimeouts,
): Promise<HttpAgents> {
  const kept = { keepAlive: true, timeout: IDLE_MS };
  if (proxy) {
    const { ProxyAgent } = await import("../../net/proxy-agent.ts");
    return { kept: new ProxyAgent(proxy, connectMs, kept), fresh: new ProxyAgent(proxy, connectMs, {}) };
  }
  const { Agent } = server.startsWith("https:") ? https : http;
  return { kept: new Agent(kept), fresh: new Agent() };
}

export function closeIdleSockets(agent: http.Agent): void {
  for (const socket of Object.values(agent.freeSockets).flat()) socket?.destroy();
}

/**
 * Calls `fail` if the request does not connect, or its answer does not begin, in time.
 * Returns the way to stop the clock.
 */
export function startTimeouts(
  request: ClientRequest,
  { connectMs, answerMs, keptMs }: RequestTimeouts,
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
      allow(repeatable && request.reusedSocket ? keptMs : answerMs, "answer");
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

export async function readBody(response: IncomingMessage, { answerMs }: RequestTimeouts): Promise<string> {
  const silence = setTimeout(
    () => response.destroy(new Error(`the answer stalled for ${answerMs / 1000} s`)),
    answerMs,
  );
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    const gzipped = response.headers["content-encoding"] === "gzip";
    for await (const chunk of gzipped ? pipeline(response, createGunzip(), () => {}) : response) {
      silence.refresh();
      size += chunk.length;
      if (size > MAX_BODY_BYTES) throw new Error(`the answer is larger than ${MAX_BODY_BYTES >> 20} MiB`);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks).toString();
  } finally {
    clearTimeout(silence);
  }
}
