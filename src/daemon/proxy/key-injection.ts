// Adds the user's routing key to the requests that local programs send into the cluster.

import { Duplex } from "node:stream";
import type { RouteTarget } from "../../shared/net/http/destination.ts";
import { Dispatcher, type PortRouterOptions } from "../../shared/net/http/dispatcher.ts";
import { ProtocolDetector } from "../../shared/net/http/protocol-detector.ts";
import { carriedKeys } from "../../shared/net/routing/carriers.ts";
import type { RoutedRequest } from "../../shared/net/routing/request.ts";
import type { RouteDecision } from "../../shared/net/routing/route-table.ts";
import { closeGracefully } from "../../shared/net/splice.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";

const ignoreStreamError = ignoreError("adding the routing key to a connection");

export interface KeyInjection {
  key: string;
  /** Opens a connection to the server. It is called again if the server closes a connection that the client keeps. */
  dial(): Promise<Duplex>;
  log(text: string): void;
}

/**
 * Serves a client with the same HTTP router that the agent uses. Here the router has one destination, and adds the key
 * to each HTTP/1 and HTTP/2 request that has none. Other protocols pass unchanged. The client's socket must allow
 * half-close.
 */
export function serveWithKey(client: Duplex, { key, dial, log }: KeyInjection): void {
  const decide = (request: RoutedRequest): RouteDecision<RouteTarget> => {
    const added = carriedKeys(request).length > 0 ? undefined : key;
    return { route: undefined, baggageKey: added, headerKey: added };
  };
  const table = { routes: [], decide, decideRaw: () => undefined };
  const options: PortRouterOptions = { table: () => table, dialPods: dial, onRequest: () => {}, log };
  client.on("error", ignoreStreamError);
  if (client.destroyed) return;
  new ProtocolDetector(client, new Dispatcher(options, "localhost"), { isDraining: () => false, setHandler: () => {} });
}

/** Wraps the connection `opened` in a stream that adds the key to the requests that are written to it. */
export function streamWithKey(opened: Duplex, keying: KeyInjection): Duplex {
  const [near, far] = streamPair();
  const unused = [opened];
  far.once("close", () => unused.splice(0).forEach(closeGracefully));
  serveWithKey(far, { ...keying, dial: async () => unused.pop() ?? keying.dial() });
  return near;
}

/** One of two streams that are joined in memory. What is written to one is read from the other. */
class PairedStream extends Duplex {
  other: PairedStream = this;
  /** The callback of the other end's pending write. It is called when this end has room to read again. */
  #onRoom: (() => void) | undefined;

  override _read(): void {
    const onRoom = this.#onRoom;
    this.#onRoom = undefined;
    onRoom?.();
  }

  override _write(chunk: Buffer, _: BufferEncoding, done: (error?: Error) => void): void {
    if (this.other.destroyed) done(new Error("The other end has closed."));
    else if (this.other.push(chunk)) done();
    else this.other.#onRoom = done;
  }

  override _final(done: () => void): void {
    this.other.push(null);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    // After a clean end, the other side stays open, because it may still have bytes to read.
    if (this.writableFinished) this._read();
    else this.other.destroy();
    done(error);
  }
}

/** Creates the two ends of a connection within this process, with backpressure, half-close and reset. */
export function streamPair(): [Duplex, Duplex] {
  const [a, b] = [new PairedStream(), new PairedStream()];
  [a.other, b.other] = [b, a];
  return [a.on("error", ignoreStreamError), b.on("error", ignoreStreamError)];
}
