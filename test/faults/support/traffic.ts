// The traffic that a Service's callers send during a fault, and what became of it.

import { keyed } from "../../cluster/support/expectations.ts";
import type { LoadReport } from "../../cluster/support/peer/load.ts";
import type { Peer } from "../../cluster/support/peer.ts";
import { until } from "../../support/until.ts";

/** About two seconds of load, which is longer than kube-proxy delays a change. */
const SUCCESSES_IN_A_ROW = 300;
const SAMPLE_MS = 100;
const STEADY_SAMPLES = 15;
const EVENTUALLY = { timeout: 90_000, interval: 200 };

export interface LoadResult extends Pick<LoadReport, "sent" | "failures"> {
  /** The milliseconds from `since` until the last request failed, or 0 if none failed after `since`. */
  lastFailureAfter(since: number): number;
}

/** Steady unkeyed load. */
export class Load {
  readonly #caller: Peer;

  static async start(caller: Peer, url: string) {
    await until(() => caller.request(url), { what: url, ...EVENTUALLY });
    await caller.startLoad(url);
    await until(async () => (await caller.loadReport()).sent > 50, { what: "the load", ...EVENTUALLY });
    return new Load(caller);
  }

  private constructor(caller: Peer) {
    this.#caller = caller;
  }

  async waitForFailure() {
    const hasFailed = async () => (await this.#caller.loadReport()).failures.length > 0;
    await until(hasFailed, { what: "an unkeyed request to fail", ...EVENTUALLY });
  }

  /** Waits for a long run of requests of which none fails. */
  async waitUntilHealthy() {
    let start = await this.#caller.loadReport();
    const isHealthy = async () => {
      const now = await this.#caller.loadReport();
      if (now.failures.length > start.failures.length) start = now;
      return now.sent - start.sent >= SUCCESSES_IN_A_ROW;
    };
    await until(isHealthy, { what: "unkeyed requests to succeed", ...EVENTUALLY });
  }

  /** Waits until requests succeed steadily, and then stops. */
  async stop(): Promise<LoadResult> {
    await this.waitUntilHealthy();
    const { sent, failures } = await this.#caller.stopLoad();
    const lastFailureAfter = (since: number) => Math.max(0, ...failures.map(({ failedAt }) => failedAt - since));
    return { sent, failures, lastFailureAfter };
  }
}

type Responder = "laptop" | "pods" | "nobody";

/** Ten keyed requests a second, each on a new connection. A request does not wait for the one before it. */
export class KeyedRequests {
  readonly #responses: { at: number; by: Responder }[] = [];
  readonly #timer: NodeJS.Timeout;

  constructor(caller: Peer, url: string, key: string) {
    const send = async (): Promise<Responder> => {
      const { by } = await caller.request(url, { headers: keyed(key) });
      return by === "laptop" ? "laptop" : by ? "pods" : "nobody";
    };
    const note = (by: Responder) => this.#responses.push({ at: Date.now(), by });
    this.#timer = setInterval(() => send().then(note, () => note("nobody")), SAMPLE_MS);
  }

  /**
   * Waits until they steadily reach `responder`. Returns how long after `since` that began, or 0 if it began before.
   */
  async waitUntilTheyReach(responder: "laptop" | "pods", since = Date.now()) {
    const seen = this.#responses.length;
    const isSteady = () => {
      const latest = this.#responses.slice(seen).slice(-STEADY_SAMPLES);
      return latest.length === STEADY_SAMPLES && latest.every(({ by }) => by === responder);
    };
    await until(isSteady, { what: `keyed requests to reach the ${responder}`, ...EVENTUALLY });
    const first = this.#responses[this.#responses.findLastIndex(({ by }) => by !== responder) + 1];
    return Math.max(0, first.at - since);
  }

  /** For how many milliseconds in all they have not reached the laptop. */
  missedLaptopMs(since: number) {
    return SAMPLE_MS * this.#responses.filter(({ at, by }) => at >= since && by !== "laptop").length;
  }

  stop() {
    clearInterval(this.#timer);
  }
}
