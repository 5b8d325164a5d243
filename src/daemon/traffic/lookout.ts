import { pairsOf } from "../../shared/net/http/taps.ts";
import { carriedKeys } from "../../shared/net/routing/carriers.ts";
import { RoutedRequest } from "../../shared/net/routing/request.ts";
import type { Sighting } from "../../shared/protocol/traffic/evidence.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-events.ts";
import type { Consumer, Follower, LaterEvent } from "./feed-reader.ts";

const MOST_SIGHTINGS = 20_000;
const MAX_TARGET = 200;

/** Notes each request that a trace's tap sees. */
export class Lookout implements Consumer {
  /** The key, which the agent chooses if the trace is for a sandbox. */
  key = "";
  complete = true;
  /** As in the evidence. */
  meshed: string[] = [];
  readonly #id: string;
  #sightings: Sighting[] = [];
  #time = 0;

  constructor(id: string) {
    this.#id = id;
  }

  get sightings(): Sighting[] {
    return this.#sightings;
  }

  /** Forgets what is over, so that a long wait for the trace to begin costs it nothing. */
  begin(): void {
    this.#sightings = this.#sightings.filter(({ end }) => end === undefined);
  }

  now(): number {
    return ++this.#time;
  }

  follow(head: RequestEvent): Follower | undefined {
    const { service, namespace, method, target, client, from = [], fromAgent = false, headers } = head;
    const carriers = this.#carriersIn(head);
    const marked = headers.some((text) => text.includes(this.#id));
    if (this.#sightings.length >= MOST_SIGHTINGS) {
      this.missed();
      if (!marked) return undefined;
    }
    const seen = { service: `${service}.${namespace}`, method, target: target.slice(0, MAX_TARGET), client };
    const sighting: Sighting = { ...seen, from, fromAgent, carriers, marked, start: this.now() };
    this.#sightings.push(sighting);
    const on = (event: LaterEvent): void => {
      if (event.type === "close") sighting.end = this.now();
      if (event.type !== "answer") return;
      const { status, ms, by, holder, to } = event;
      sighting.answer = { status, ms, by, holder, to };
    };
    return { on, abandon: () => this.missed() };
  }

  missed(): void {
    this.complete = false;
  }

  async close(): Promise<void> {
    this.#sightings = [];
  }

  #carriersIn({ target, headers }: RequestEvent): string[] {
    const holds = (path: string, fields: string[]): boolean =>
      carriedKeys(new RoutedRequest(path, fields, "")).some(({ key }) => key === this.key);
    const named = pairsOf(headers).map(([name, value]) => [name.toLowerCase(), value]);
    const names = named.flatMap((field) => (holds("", field) ? (field[0] ?? []) : []));
    return [...new Set(names), ...(holds(target, []) ? ["query"] : [])];
  }
}
