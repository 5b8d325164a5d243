import { type Dispatcher, isLaptopGone, type RequestDestination } from "../dispatcher.ts";
import { Http1Upstream, type ResponseSink } from "./upstream.ts";

/** Under the keep-alive time of every common server; Gunicorn's 2 seconds is the shortest. */
const SAFE_IDLE_MS = 1000;

/** The upstreams that one caller's connection keeps between requests, one for each destination. */
export class Http1UpstreamPool {
  readonly #dispatcher: Dispatcher;
  readonly #sink: ResponseSink;
  readonly #kept = new Map<RequestDestination, Http1Upstream>();
  #last: Http1Upstream | undefined;

  constructor(dispatcher: Dispatcher, sink: ResponseSink) {
    this.#dispatcher = dispatcher;
    this.#sink = sink;
  }

  /**
   * A server may close an idle connection just as a request sets out. The pod that answered last has been idle only
   * as long as the caller, who knows that risk. Any other upstream has aged unseen or is far away, so a request that
   * cannot be sent twice gets it only while it is fresh.
   */
  reuse(destination: RequestDestination, repeatable: boolean): Http1Upstream | undefined {
    const upstream = this.#kept.get(destination);
    if (!upstream?.usable) return undefined;
    const isCallersRisk = upstream === this.#last && destination === undefined;
    if (!repeatable && !isCallersRisk && performance.now() - (upstream.idleSince ?? 0) > SAFE_IDLE_MS) {
      return undefined;
    }
    this.#last = upstream;
    return upstream;
  }

  /** Resolves with undefined if the laptop is gone. */
  async dial(destination: RequestDestination): Promise<Http1Upstream | undefined> {
    for (const [held, upstream] of this.#kept) {
      if (held !== destination && upstream.usable && !this.#dispatcher.isRemoved(held)) continue;
      upstream.close();
      this.#kept.delete(held);
    }
    this.#last = undefined;
    try {
      return new Http1Upstream(await this.#dispatcher.dial(destination), destination, this.#sink);
    } catch (error) {
      if (destination && isLaptopGone(error)) return undefined;
      throw error;
    }
  }

  keep(upstream: Http1Upstream): void {
    this.#kept.set(upstream.destination, upstream);
    this.#last = upstream;
  }

  close(): void {
    for (const upstream of this.#kept.values()) upstream.close();
    this.#kept.clear();
  }
}
