import type { Duplex } from "node:stream";
import { ignoreError } from "../../util/debug-log.ts";
import { messageOf, UserError } from "../../util/errors.ts";
import { RoutedRequest } from "../routing/request.ts";
import type { RouteDecision, RouteTable } from "../routing/route-table.ts";
import type { RequestDestination, RouteTarget } from "./destination.ts";
import type { PortTaps, RequestTaps } from "./taps.ts";

const ignoreUpstreamError = ignoreError("using an upstream connection");

export interface PortTable extends Pick<RouteTable<RouteTarget>, "routes" | "decide" | "decideRaw"> {
  /** This is undefined on a port without taps, so that its requests pay nothing for the feature. */
  readonly taps?: PortTaps | undefined;
}

export interface PortRouterOptions {
  /**
   * Returns the current table, and is called for each request. A route keeps its upstream connections only if it stays
   * the same object from one table to the next.
   */
  table(): PortTable;
  /** Connects to one of the Service's own pods. It does its own retries. */
  dialPods(clientAddress: string): Promise<Duplex>;
  /** Is called once for each request, and once for each connection that is not HTTP. */
  onRequest(): void;
  log(text: string): void;
}

/** Chooses and dials the destinations of one caller's requests, whatever protocol they come in. */
export class Dispatcher {
  readonly #options: PortRouterOptions;
  readonly #clientAddress: string;

  constructor(options: PortRouterOptions, clientAddress: string) {
    this.#options = options;
    this.#clientAddress = clientAddress;
  }

  /**
   * Chooses the destination of a request, for every HTTP version. In `headers`, lower-case names alternate with their
   * values.
   */
  choose(target: string, headers: readonly string[]): RouteDecision<RouteTarget> & RequestTaps {
    const table = this.#options.table();
    const request = new RoutedRequest(target, headers, this.#clientAddress);
    const decision = table.decide(request);
    this.count(decision.route);
    return table.taps ? { ...decision, ...table.taps.tap(request, decision.route, this.#clientAddress) } : decision;
  }

  /**
   * Chooses the destination of a connection that is not HTTP. It does not count the connection, because it is also
   * called for connections that later turn out to be HTTP.
   */
  chooseRaw(): RequestDestination {
    return this.#options.table().decideRaw(this.#clientAddress);
  }

  count(destination: RequestDestination): void {
    this.#options.onRequest();
    destination?.onMatch();
  }

  isRemoved(destination: RequestDestination): boolean {
    if (destination === undefined) return false;
    const { routes, taps } = this.#options.table();
    return !routes.includes(destination) && !taps?.overrides.includes(destination);
  }

  /** Connects to the destination. The message of a rejection is safe to show to the caller. */
  async dial(destination: RequestDestination): Promise<Duplex> {
    const stream = await (destination ? destination.connect() : this.#dialPods());
    return stream.on("error", ignoreUpstreamError);
  }

  log(text: string): void {
    this.#options.log(`${this.#clientAddress}: ${text}`);
  }

  async #dialPods(): Promise<Duplex> {
    try {
      return await this.#options.dialPods(this.#clientAddress);
    } catch (cause) {
      throw new UserError(`devtunnel could not reach the Service's pods: ${messageOf(cause)}`, { cause });
    }
  }
}
