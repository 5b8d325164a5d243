import type { Socket } from "node:net";
import { resetStream } from "../splice.ts";
import type { ConnectionHandler, PortContext } from "./connection-handler.ts";
import { Dispatcher, type PortRouterOptions } from "./dispatcher.ts";
import { ProtocolDetector } from "./protocol-detector.ts";

export type { PortRouterOptions, PortTable, RouteTarget } from "./dispatcher.ts";

/** Finds callers whose node has gone. An idle caller that is still there may stay for ever. */
const KEEP_ALIVE_MS = 60_000;

/** Serves the callers of one diverted TCP port, and routes each of their requests on its own. */
export class PortRouter {
  readonly #options: PortRouterOptions;
  readonly #handlers = new Map<Socket, ConnectionHandler>();
  #draining = false;

  constructor(options: PortRouterOptions) {
    this.#options = options;
  }

  /** While true, callers are asked to dial again after their requests: `Connection: close`, or GOAWAY. */
  get draining(): boolean {
    return this.#draining;
  }

  set draining(draining: boolean) {
    this.#draining = draining;
    if (draining) for (const stage of this.#handlers.values()) stage.drain?.();
  }

  get connections(): number {
    return this.#handlers.size;
  }

  /** Requests in flight, and connections that are raw or upgraded. */
  get busy(): number {
    let busy = 0;
    for (const stage of this.#handlers.values()) busy += stage.busy;
    return busy;
  }

  /** Owns the socket from now on. It must allow half-open connections. */
  accept(socket: Socket): void {
    socket.on("error", () => {});
    if (socket.destroyed) return;
    socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS);
    socket.once("close", () => this.#handlers.delete(socket));
    const port: PortContext = {
      isDraining: () => this.#draining,
      setHandler: (next) => {
        if (!socket.destroyed) this.#handlers.set(socket, next);
      },
    };
    const clientAddress = (socket.remoteAddress ?? "").replace(/^::ffff:(?=\d+\.)/, "");
    port.setHandler(new ProtocolDetector(socket, new Dispatcher(this.#options, clientAddress), port));
  }

  closeIdle(): void {
    for (const stage of this.#handlers.values()) {
      if (stage.busy === 0) stage.closeIdle?.();
    }
  }

  /** Ends every connection at once, with its upstreams. Busy ones are reset, so that no cut answer looks whole. */
  close(): void {
    for (const [socket, stage] of this.#handlers) {
      if (stage.busy > 0) resetStream(socket);
      else socket.destroy();
    }
    this.#handlers.clear();
  }
}
