import { UserError } from "../../../util/errors.ts";
import { type Dispatcher, describeDestination, type RequestDestination } from "../dispatcher.ts";
import { closeGracefully } from "../hang-up.ts";
import { Http2Upstream } from "./upstream.ts";

/** A connection may fail because its pod or laptop has just gone, and then the next dial leads elsewhere. */
const MAX_DIALS = 2;

/** The upstreams of one caller's connection: one for each destination, and more while that is full. */
export class Http2UpstreamPool {
  readonly #dispatcher: Dispatcher;
  readonly #upstreams = new Set<Http2Upstream>();
  readonly #dialling = new Map<RequestDestination, Promise<void>>();
  #closed = false;

  constructor(dispatcher: Dispatcher) {
    this.#dispatcher = dispatcher;
  }

  /** An upstream that can take a stream right now. */
  find(destination: RequestDestination): Http2Upstream | undefined {
    for (const upstream of this.#upstreams) {
      if (upstream.destination === destination && upstream.hasRoom) return upstream;
    }
    return undefined;
  }

  /** Opens an upstream for `find`. All who ask meanwhile share it. Rejects as a dial does. */
  open(destination: RequestDestination): Promise<void> {
    const dialling =
      this.#dialling.get(destination) ?? this.#add(destination).finally(() => this.#dialling.delete(destination));
    this.#dialling.set(destination, dialling);
    return dialling;
  }

  close(): void {
    this.#closed = true;
    for (const upstream of this.#upstreams) this.#retire(upstream);
  }

  #retire(upstream: Http2Upstream): void {
    this.#upstreams.delete(upstream);
    upstream.closeWhenIdle();
  }

  async #add(destination: RequestDestination): Promise<void> {
    for (const upstream of this.#upstreams) {
      const isUnwanted = this.#dispatcher.isRemoved(upstream.destination) && !this.#dialling.has(upstream.destination);
      if (upstream.exhausted || isUnwanted) this.#retire(upstream);
    }
    for (let dials = 0; dials < MAX_DIALS && !this.#closed; dials++) {
      const stream = await this.#dispatcher.dial(destination);
      if (this.#closed) return closeGracefully(stream);
      if (stream.destroyed) continue;
      const upstream = new Http2Upstream(stream, destination);
      this.#upstreams.add(upstream);
      if ((await upstream.ready) && upstream.hasRoom) return;
      this.#retire(upstream);
    }
    throw new UserError(
      `${describeDestination(destination)} did not accept HTTP/2 without TLS (h2c), which this caller speaks. Does it serve only HTTP/1.1?`,
    );
  }
}
