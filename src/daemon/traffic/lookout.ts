import { toHeaderPairs } from "../../shared/net/http/taps.ts";
import { carriedKeys } from "../../shared/net/routing/carriers.ts";
import { RoutedRequest } from "../../shared/net/routing/request.ts";
import type { ObservedRequest } from "../../shared/protocol/traffic/trace.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import type { FollowUpEvent, RequestListener, TapConsumer } from "./tap-stream.ts";

const MAX_OBSERVED_REQUESTS = 20_000;
const MAX_TARGET_LENGTH = 200;

/** Notes each request that a trace's tap sees. */
export class TraceCollector implements TapConsumer {
  /** The key, which the agent chooses if the trace is for a sandbox. */
  key = "";
  complete = true;
  /** As in the evidence. */
  meshed: string[] = [];
  readonly #traceId: string;
  #observed: ObservedRequest[] = [];
  #clock = 0;

  constructor(id: string) {
    this.#traceId = id;
  }

  get sightings(): ObservedRequest[] {
    return this.#observed;
  }

  /** Forgets what is over, so that a long wait for the trace to begin costs it nothing. */
  begin(): void {
    this.#observed = this.#observed.filter(({ end }) => end === undefined);
  }

  tick(): number {
    return ++this.#clock;
  }

  onRequest(head: RequestEvent): RequestListener | undefined {
    const { service, namespace, method, target, client, from = [], fromAgent = false, headers } = head;
    const carriers = this.#carriersIn(head);
    const marked = headers.some((text) => text.includes(this.#traceId));
    if (this.#observed.length >= MAX_OBSERVED_REQUESTS) {
      this.missed();
      if (!marked) return undefined;
    }
    const seen = { service: `${service}.${namespace}`, method, target: target.slice(0, MAX_TARGET_LENGTH), client };
    const sighting: ObservedRequest = { ...seen, from, fromAgent, carriers, marked, start: this.tick() };
    this.#observed.push(sighting);
    const on = (event: FollowUpEvent): void => {
      if (event.type === "close") sighting.end = this.tick();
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
    this.#observed = [];
  }

  #carriersIn({ target, headers }: RequestEvent): string[] {
    const holds = (path: string, fields: string[]): boolean =>
      carriedKeys(new RoutedRequest(path, fields, "")).some(({ key }) => key === this.key);
    const named = toHeaderPairs(headers).map(([name, value]) => [name.toLowerCase(), value]);
    const names = named.flatMap((field) => (holds("", field) ? (field[0] ?? []) : []));
    return [...new Set(names), ...(holds(target, []) ? ["query"] : [])];
  }
}
