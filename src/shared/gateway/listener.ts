import { once } from "node:events";
import { readFile } from "node:fs/promises";
import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import type { AddressInfo, Socket } from "node:net";
import { createSecureContext } from "node:tls";
import { formatHttp1Head, type HeaderPair } from "../net/http/headers.ts";
import { bindError } from "../net/listen.ts";
import { messageOf, usageError } from "../util/errors.ts";

export interface ListenOptions {
  /** Left out: every address. */
  host?: string | undefined;
  port: number;
  /** Read again from time to time, so a renewed certificate needs no restart. */
  tls?: { certFile: string; keyFile: string } | undefined;
}

interface HttpListener {
  server: http.Server;
  port: number;
  /** Ends every connection too. */
  close(): void;
}

interface KeyPair {
  cert: string;
  key: string;
}

const MAX_HEADER_BYTES = 16 << 10;
const HANDSHAKE_MS = 10_000;
const MOST_CONNECTIONS = 10_000;
/** Of connections that have not sent a whole request. The oldest makes room, so idle ones cannot keep others out. */
const MOST_SILENT = 1000;
const RENEW_MS = 60_000;

/** An HTTP server that is fit to face the internet. It has no handlers yet. */
export async function listenHttp(options: ListenOptions, log: (text: string) => void): Promise<HttpListener> {
  const { host, port, tls } = options;
  const limits = {
    maxHeaderSize: MAX_HEADER_BYTES,
    headersTimeout: HANDSHAKE_MS,
    connectionsCheckingInterval: 1000,
    noDelay: true,
  };
  const secure = tls && https.createServer({ ...limits, ...(await readKeyPair(tls)), handshakeTimeout: HANDSHAKE_MS });
  const server = secure ?? http.createServer(limits);
  server.maxConnections = MOST_CONNECTIONS;
  const sockets = trackConnections(server);
  await once(server.listen({ host, port }), "listening").catch(async (cause: unknown) => {
    throw await bindError(cause, host ?? "", port, "tcp");
  });
  // Running out of descriptors fails one accept, and must not end the process.
  server.on("error", () => {});

  const renew = async (): Promise<void> => tls && secure?.setSecureContext(await readKeyPair(tls));
  const keepOld = (error: unknown): void => log(`Keeping the old certificate. ${messageOf(error)}`);
  const renewal = setInterval(() => renew().catch(keepOld), RENEW_MS).unref();
  return {
    server,
    port: (server.address() as AddressInfo).port,
    close() {
      clearInterval(renewal);
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

/** The connection's own, never that of a header. */
export function remoteAddressOf({ socket }: IncomingMessage): string {
  return socket.remoteAddress?.replace(/^::ffff:/, "") ?? "unknown";
}

/** For a request that asked to upgrade, and so has no response object. */
export function formatResponseHead(status: number, headers: HeaderPair[]): string {
  return formatHttp1Head(`HTTP/1.1 ${status} ${http.STATUS_CODES[status] ?? ""}`, headers);
}

function trackConnections(server: http.Server): Set<Socket> {
  const open = new Set<Socket>();
  // Under TLS a request has another socket object than its connection, and the two share only their far end.
  const silent = new Map<string, Socket>();
  const endOf = ({ remoteAddress, remotePort }: Socket): string => `${remoteAddress} ${remotePort}`;
  server.on("connection", (socket) => {
    const end = endOf(socket);
    open.add(socket);
    silent.set(end, socket);
    socket.once("close", () => {
      open.delete(socket);
      if (silent.get(end) === socket) silent.delete(end);
    });
    for (const [oldEnd, oldest] of silent) {
      if (silent.size <= MOST_SILENT) break;
      silent.delete(oldEnd);
      oldest.destroy();
    }
  });
  const spoke = ({ socket }: IncomingMessage): void => void silent.delete(endOf(socket));
  server.on("request", spoke).on("upgrade", spoke);
  return open;
}

async function readKeyPair({ certFile, keyFile }: NonNullable<ListenOptions["tls"]>): Promise<KeyPair> {
  try {
    const pair = { cert: await readFile(certFile, "utf8"), key: await readFile(keyFile, "utf8") };
    if (!pair.cert || !pair.key) throw new Error("one of them is empty");
    createSecureContext(pair);
    return pair;
  } catch (error) {
    throw usageError(
      `Cannot use the certificate ${certFile} with the key ${keyFile}: ${messageOf(error)}.`,
      "Both must be PEM files that belong together, and the key must have no passphrase.",
    );
  }
}
