// The local SOCKS5 and HTTP proxy, through which programs reach cluster names without root or the hosts file.

import { randomInt } from "node:crypto";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { join } from "node:path";
import * as v from "valibot";
import { bindError } from "../../shared/net/listen.ts";
import { ignoreError, logIgnored } from "../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { readStored, writeStored } from "../../shared/util/files/stored.ts";
import type { DialTarget } from "./dial.ts";
import { createHttpProxy } from "./http-proxy.ts";
import { SOCKS_VERSION, serveSocks } from "./socks5.ts";

interface ProxyOptions {
  /** The default is any free port. */
  port?: number | undefined;
  open: DialTarget;
  /** Returns the proxy auto-config script for browsers, which is served at /proxy.pac. */
  autoConfig?: () => string;
  /** How long a client has to say where it wants to go. */
  handshakeMs?: number;
}

interface RunningProxy {
  address: string;
  close(): Promise<void>;
}

const ignoreClientError = ignoreError("serving a client of the proxy");

const HOST = "127.0.0.1";
const HANDSHAKE_MS = 10_000;
const MAX_HANDSHAKES = 1024;
const SOCKS4_VERSION = 4;
const SOCKS4_REJECTED = Buffer.from([0, 0x5b, 0, 0, 0, 0, 0, 0]);

/** Serves SOCKS5 and HTTP on one loopback port. The first byte of a connection tells which protocol it speaks. */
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
    socket.on("error", ignoreClientError);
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
  server.on("error", ignoreError("listening as the proxy"));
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

/** The proxy's port is chosen from this range, which lies below the ephemeral ports and Kubernetes' node ports. */
const PORT_RANGE = [20_000, 30_000] as const;
const MAX_REMEMBERED_PORTS = 4;
const NEW_PORT_TRIES = 20;

const Stored = v.object({
  version: v.literal(1),
  /** The first is the usual port. The others were used while that one was taken. */
  ports: v.array(v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535))),
});

export interface StableProxy extends RunningProxy {
  /** Tells the user that the proxy is not on its usual port. */
  notice?: string;
}

/**
 * Starts the proxy on the chosen port, or else on the same port as last time, so that a browser's setting stays valid.
 */
export async function startOnStablePort(
  stateDir: string,
  chosen: number | undefined,
  start: (port: number) => Promise<RunningProxy>,
): Promise<StableProxy> {
  if (chosen !== undefined) {
    return start(chosen).catch(async (error: unknown) => {
      throw await bindError(error, "127.0.0.1", chosen, "tcp");
    });
  }
  const path = join(stateDir, "proxy.json");
  const known = readStored(path, Stored)?.ports ?? [];
  for (let tries = 0; ; tries++) {
    const port = known[tries] ?? randomInt(...PORT_RANGE);
    const proxy = await start(port).catch((error: unknown) => {
      // Windows keeps ranges of ports for itself, and refuses them with EACCES.
      const isTaken = codeOf(error) === "EADDRINUSE" || codeOf(error) === "EACCES";
      if (!isTaken || tries >= known.length + NEW_PORT_TRIES) throw error;
    });
    if (!proxy) continue;
    try {
      if (!known.includes(port))
        writeStored(path, { version: 1, ports: [...known.slice(0, MAX_REMEMBERED_PORTS - 1), port] });
    } catch (error) {
      // The proxy works anyway, but may get another port next time.
      logIgnored("saving the proxy's port", error);
    }
    if (port === (known[0] ?? port)) return proxy;
    return {
      ...proxy,
      notice: `The proxy's usual port, ${known[0]}, was taken. Until you connect again, it is on ${port}.`,
    };
  }
}
