import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { createHttpProxy } from "./http-proxy.ts";
import type { DialTarget } from "./proxy-target.ts";
import { SOCKS_VERSION, serveSocks } from "./socks5.ts";

interface ProxyOptions {
  /** The default is any free port. */
  port?: number | undefined;
  open: DialTarget;
  /** The script for browsers, which is served at /proxy.pac. */
  autoConfig?: () => string;
  /** How long a client has to say where it wants to go. */
  handshakeMs?: number;
}

export interface RunningProxy {
  address: string;
  close(): Promise<void>;
}

const HOST = "127.0.0.1";
const HANDSHAKE_MS = 10_000;
const MAX_HANDSHAKES = 1024;
const SOCKS4_VERSION = 4;
const SOCKS4_REJECTED = Buffer.from([0, 0x5b, 0, 0, 0, 0, 0, 0]);

/** A SOCKS5 and HTTP proxy on one loopback port. A connection's first byte tells which it wants. */
export async function startProxy(options: ProxyOptions): Promise<RunningProxy> {
  const { port = 0, open, autoConfig, handshakeMs = HANDSHAKE_MS } = options;
  const sockets = new Set<Socket>();
  const handshakes = new Map<Socket, NodeJS.Timeout>();
  const endHandshake = (socket: Socket): void => {
    clearTimeout(handshakes.get(socket));
    handshakes.delete(socket);
  };
  const http = createHttpProxy(open, endHandshake, autoConfig);

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    socket.on("error", () => {});
    if (handshakes.size >= MAX_HANDSHAKES) return void socket.destroy();
    sockets.add(socket);
    handshakes.set(
      socket,
      setTimeout(() => socket.destroy(), handshakeMs),
    );
    socket.on("close", () => {
      sockets.delete(socket);
      endHandshake(socket);
    });
    const hangUp = (): void => void socket.destroy();
    socket.once("end", hangUp);
    socket.once("data", (first: Buffer) => {
      socket.off("end", hangUp);
      if (first[0] === SOCKS4_VERSION) return void socket.end(SOCKS4_REJECTED);
      socket.pause().unshift(first);
      if (first[0] === SOCKS_VERSION) return void serveSocks(socket, open, endHandshake);
      http.emit("connection", socket);
      socket.resume();
    });
  });
  server.on("error", () => {});
  await once(server.listen(port, HOST), "listening").catch((error: unknown) => {
    const why = codeOf(error) === "EADDRINUSE" ? "another program does" : messageOf(error);
    throw new UserError(`The proxy cannot listen on ${HOST}:${port}: ${why}.`, { code: codeOf(error), cause: error });
  });

  return {
    address: `${HOST}:${(server.address() as AddressInfo).port}`,
    async close(): Promise<void> {
      const closed = new Promise((resolve) => server.close(resolve));
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
}
