// This folder is the HTTP proxy that routes each request separately, to a developer's laptop or to the Service's own
// pods. PortRouter accepts a connection, ProtocolDetector finds out what it speaks, and http1/ or http2/ forwards its
// requests to the destinations that the Dispatcher chooses. Anything that is not HTTP is forwarded as raw bytes. The
// rules that choose a destination are in ../routing. This code runs for every request, so keep it cheap.

import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { ignoreError } from "../../util/debug-log.ts";
import { resetStream } from "../splice.ts";
import type { ConnectionHandler, PortContext } from "./connection-handler.ts";
import { Dispatcher, type PortRouterOptions } from "./dispatcher.ts";
import { ProtocolDetector } from "./protocol-detector.ts";

const ignoreSocketError = ignoreError("serving a caller's connection");

export type { RouteTarget } from "./destination.ts";
export type { PortRouterOptions, PortTable } from "./dispatcher.ts";

/** TCP keep-alive detects callers whose node has died. An idle caller that is still alive is never disconnected. */
const KEEP_ALIVE_MS = 60_000;

/** Serves the callers of one diverted TCP port, and routes each of their requests on its own. */
export class PortRouter {
  readonly #options: PortRouterOptions;
  readonly #handlers = new Map<Duplex, ConnectionHandler>();
  #draining = false;

  constructor(options: PortRouterOptions) {
    this.#options = options;
  }

  /** While this is true, callers are asked to reconnect after their requests, with `Connection: close` or GOAWAY. */
  get draining(): boolean {
    return this.#draining;
  }

  set draining(draining: boolean) {
    this.#draining = draining;
    if (draining) for (const handler of this.#handlers.values()) handler.drain?.();
  }

  get connections(): number {
    return this.#handlers.size;
  }

  /** The number of requests in flight, plus the number of raw or upgraded connections. */
  get busy(): number {
    let busy = 0;
    for (const handler of this.#handlers.values()) busy += handler.busy;
    return busy;
  }

  /** Takes ownership of the socket, which must have been created with `allowHalfOpen`. */
  accept(socket: Socket): void {
    if (!socket.destroyed) socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS);
    this.#serve(socket, (socket.remoteAddress ?? "").replace(/^::ffff:(?=\d+\.)/, ""), this.#options);
  }

  /** Takes ownership of a caller's connection that another program has passed on, with its own way to the pods. */
  acceptStream(stream: Duplex, clientAddress: string, dialPods: PortRouterOptions["dialPods"]): void {
    this.#serve(stream, clientAddress, { ...this.#options, dialPods });
  }

  /**
   * Frees memory by resetting this share of the load, in which a request in flight and an idle connection each count as
   * one. It begins with the connections that have several requests, then takes the idle ones, newest first, and last
   * those with one request, beginning with the most bytes that their caller has not read.
   */
  shed(share: number): void {
    const all = [...this.#handlers].reverse().map(([socket, { busy }]) => ({ socket, busy, load: Math.max(1, busy) }));
    all.sort((a, b) => b.load - a.load || a.busy - b.busy || b.socket.writableLength - a.socket.writableLength);
    let left = share * all.reduce((sum, { load }) => sum + load, 0);
    for (const { socket, load } of all) {
      if (left <= 0) return;
      left -= load;
      resetStream(socket);
    }
  }

  closeIdle(): void {
    for (const handler of this.#handlers.values()) {
      if (handler.busy === 0) handler.closeIdle?.();
    }
  }

  /**
   * Closes every connection and its upstreams now. Busy ones are reset, so that no truncated response looks complete.
   */
  close(): void {
    for (const [socket, handler] of this.#handlers) {
      if (handler.busy > 0) resetStream(socket);
      else socket.destroy();
    }
    this.#handlers.clear();
  }

  #serve(socket: Duplex, clientAddress: string, options: PortRouterOptions): void {
    socket.on("error", ignoreSocketError);
    if (socket.destroyed) return;
    socket.once("close", () => this.#handlers.delete(socket));
    const port: PortContext = {
      isDraining: () => this.#draining,
      setHandler: (next) => {
        if (!socket.destroyed) this.#handlers.set(socket, next);
      },
    };
    port.setHandler(new ProtocolDetector(socket, new Dispatcher(options, clientAddress), port));
  }
}
