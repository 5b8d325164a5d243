import { UserError } from "../../../util/errors.ts";
import { type Destination, type Dispatcher, nameOf } from "../dispatcher.ts";
import { hangUp } from "../hang-up.ts";
import { Upstream } from "./upstream.ts";

/** A connection may fail because its pod or laptop has just gone, and then the next dial leads elsewhere. */
const DIALS = 2;

/** The upstreams of one caller's connection: one for each destination, and more while that is full. */
export class UpstreamPool {
  readonly #dispatcher: Dispatcher;
  readonly #upstreams = new Set<Upstream>();
  readonly #dialling = new Map<Destination, Promise<void>>();
  #closed = false;

  constructor(dispatcher: Dispatcher) {
    this.#dispatcher = dispatcher;
  }

  /** An upstream that can take a stream right now. */
  find(destination: Destination): Upstream | undefined {
    for (const upstream of this.#upstreams) {
      if (upstream.destination === destination && upstream.hasRoom) return upstream;
    }
    return undefined;
  }

  /** Opens an upstream for `find`. All who ask meanwhile share it. Rejects as a dial does. */
  open(destination: Destination): Promise<void> {
    const dialling =
      this.#dialling.get(destination) ?? this.#add(destination).finally(() => this.#dialling.delete(destination));
    this.#dialling.set(destination, dialling);
    return dialling;
  }

  close(): void {
    this.#closed = true;
    for (const upstream of this.#upstreams) this.#retire(upstream);
  }

  #retire(upstream: Upstream): void {
    this.#upstreams.delete(upstream);
    upstream.retire();
  }

  async #add(destination: Destination): Promise<void> {
    for (const upstream of this.#upstreams) {
      const isUnwanted = this.#dispatcher.hasLeft(upstream.destination) && !this.#dialling.has(upstream.destination);
      if (upstream.spent || isUnwanted) this.#retire(upstream);
    }
    for (let dials = 0; dials < DIALS && !this.#closed; dials++) {
      const stream = await this.#dispatcher.dial(destination);
      if (this.#closed) return hangUp(stream);
      if (stream.destroyed) continue;
      const upstream = new Upstream(stream, destination);
      this.#upstreams.add(upstream);
      if ((await upstream.ready) && upstream.hasRoom) return;
      this.#retire(upstream);
    }
    throw new UserError(
      `${nameOf(destination)} did not accept HTTP/2 without TLS (h2c), which this caller speaks. Does it serve only HTTP/1.1?`,
    );
  }
}
