import type { Duplex } from "node:stream";
import { codeOf, messageOf, UserError } from "../../util/errors.ts";
import { RoutedRequest } from "../routing/request.ts";
import type { RouteDecision, RouteTable } from "../routing/route-table.ts";
import type { RouteRule } from "../routing/rule.ts";
import type { PortTaps, RequestTaps } from "./taps.ts";

export interface RouteTarget {
  rule: RouteRule;
  /** Further keys that it answers to. */
  aliases?: readonly string[];
  /** Names it in what a caller is told, unless it is a local server. */
  subject?: string | undefined;
  /** Opens a stream to the developer's local server. Rejecting with the code `laptop-gone` leaves it to the pods. */
  connect(): Promise<Duplex>;
  onMatch(): void;
}

export interface PortTable extends Pick<RouteTable<RouteTarget>, "routes" | "decide" | "decideRaw"> {
  /** Undefined on a port without any, whose requests then cost nothing more. */
  readonly taps?: PortTaps | undefined;
}

export interface PortRouterOptions {
  /** Asked for each request. A route must stay the same object from table to table to keep its connections. */
  table(): PortTable;
  /** Dials a real pod, with retries of its own. */
  dialPods(clientAddress: string): Promise<Duplex>;
  /** Called for each request, and each connection that is not HTTP. */
  onRequest(): void;
  log(text: string): void;
}

/** A route, or undefined for the cluster's own pods. */
export type RequestDestination = RouteTarget | undefined;

/** Chooses and dials the destinations of one caller's requests, whatever protocol they come in. */
export class Dispatcher {
  readonly #options: PortRouterOptions;
  readonly #clientAddress: string;

  constructor(options: PortRouterOptions, clientAddress: string) {
    this.#options = options;
    this.#clientAddress = clientAddress;
  }

  /** The one place where a request's destination is chosen. `headers` holds lower-case names and values in turn. */
  choose(target: string, headers: readonly string[]): RouteDecision<RouteTarget> & RequestTaps {
    const table = this.#options.table();
    const request = new RoutedRequest(target, headers, this.#clientAddress);
    const decision = table.decide(request);
    this.count(decision.route);
    return table.taps ? { ...decision, ...table.taps.tap(request, decision.route, this.#clientAddress) } : decision;
  }

  /** Counts nothing, since it is also asked about connections that turn out to be HTTP. */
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

  /** Rejects with a message that is fit for the caller. */
  async dial(destination: RequestDestination): Promise<Duplex> {
    const stream = await (destination ? destination.connect() : this.#dialPods());
    return stream.on("error", () => {});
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

export function isLaptopGone(error: unknown): boolean {
  return codeOf(error) === "laptop-gone";
}

/** The subject of a sentence that tells a caller who failed it. */
export function describeDestination(destination: RequestDestination): string {
  if (!destination) return "The Service's pod";
  return `${destination.subject ?? "The local server"} behind the devtunnel key "${destination.rule.key}"`;
}
