import { once } from "node:events";
import { readFile } from "node:fs/promises";
import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import type { AddressInfo, Socket } from "node:net";
import { createSecureContext } from "node:tls";
import { formatHttp1Head, type HeaderPair } from "../net/http/headers.ts";
import { bindError } from "../net/listen.ts";
import { ignoreError } from "../util/debug-log.ts";
import { messageOf, usageError } from "../util/errors.ts";

export interface ListenOptions {
  /** The address to listen on. The default is every address. */
  host?: string | undefined;
  port: number;
  /** These files are read again every minute, so that a renewed certificate needs no restart. */
  tls?: { certFile: string; keyFile: string } | undefined;
}

interface HttpListener {
  server: http.Server;
  port: number;
  /** Stops listening and closes every connection. */
  close(): void;
}

interface KeyPair {
  cert: string;
  key: string;
}

const MAX_HEADER_BYTES = 16 << 10;
const HANDSHAKE_MS = 10_000;
const MAX_CONNECTIONS = 10_000;
/**
 * The limit on connections that have not yet sent a request's headers. When it is reached the oldest is closed, so that
 * idle connections cannot keep new clients out.
 */
const MAX_CONNECTIONS_WITHOUT_REQUEST = 1000;
const RENEW_MS = 60_000;

/** Starts an HTTP or HTTPS server with the limits that it needs to face the internet. The caller adds the handlers. */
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
  server.maxConnections = MAX_CONNECTIONS;
  const sockets = trackConnections(server);
  await once(server.listen({ host, port }), "listening").catch(async (cause: unknown) => {
    throw await bindError(cause, host ?? "", port, "tcp");
  });
  // When the process runs out of file descriptors, one accept fails. That must not end the process.
  server.on("error", ignoreError("accepting a connection to the gateway"));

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

/**
 * Returns the peer address of the connection. Headers such as X-Forwarded-For are ignored, as a client can forge them.
 */
export function remoteAddressOf({ socket }: IncomingMessage): string {
  return socket.remoteAddress?.replace(/^::ffff:/, "") ?? "unknown";
}

/** Formats a status line and headers. Node gives an upgrade request only a socket, and no response object. */
export function formatResponseHead(status: number, headers: HeaderPair[]): string {
  return formatHttp1Head(`HTTP/1.1 ${status} ${http.STATUS_CODES[status] ?? ""}`, headers);
}

function trackConnections(server: http.Server): Set<Socket> {
  const open = new Set<Socket>();
  // With TLS, a request's socket is a different object from the accepted one, so they are matched by peer address.
  const withoutRequest = new Map<string, Socket>();
  const peerOf = ({ remoteAddress, remotePort }: Socket): string => `${remoteAddress} ${remotePort}`;
  server.on("connection", (socket) => {
    const peer = peerOf(socket);
    open.add(socket);
    withoutRequest.set(peer, socket);
    socket.once("close", () => {
      open.delete(socket);
      if (withoutRequest.get(peer) === socket) withoutRequest.delete(peer);
    });
    for (const [oldPeer, oldest] of withoutRequest) {
      if (withoutRequest.size <= MAX_CONNECTIONS_WITHOUT_REQUEST) break;
      withoutRequest.delete(oldPeer);
      oldest.destroy();
    }
  });
  const onRequest = ({ socket }: IncomingMessage): void => void withoutRequest.delete(peerOf(socket));
  server.on("request", onRequest).on("upgrade", onRequest);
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
