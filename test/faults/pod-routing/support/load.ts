import { until } from "../../../support/until.ts";
import type { Entrance } from "./program/client.ts";
import type { LoadReport } from "./program/load.ts";
import type { Program } from "./program.ts";

/** About a second of load through one entrance. */
const SUCCESSES_IN_A_ROW = 24;

/** Steady unkeyed load, through each of some entrances. */
export class Load {
  readonly #caller: Program;

  static async start(caller: Program, entrances: Entrance[]) {
    await caller.startLoad(entrances);
    const load = new Load(caller);
    await load.#waitForSuccesses(3);
    return load;
  }

  private constructor(caller: Program) {
    this.#caller = caller;
  }

  /** Waits until requests succeed steadily through every entrance, and then stops. */
  async stop() {
    await this.#waitForSuccesses(SUCCESSES_IN_A_ROW);
    const { sent, failures } = await this.#caller.stopLoad();
    return { sent: Object.values(sent).reduce((total, each) => total + each), failures };
  }

  async #waitForSuccesses(count: number) {
    let start: LoadReport = await this.#caller.loadReport();
    const isHealthy = async () => {
      const now = await this.#caller.loadReport();
      if (now.failures.length > start.failures.length) start = now;
      if (Object.keys(now.sent).every((name) => now.sent[name] - start.sent[name] >= count)) return true;
      throw new Error(`The last failures: ${JSON.stringify(now.failures.slice(-5))}`);
    };
    await until(isHealthy, { what: "unkeyed requests to succeed", timeout: 60_000, interval: 200 });
  }
}

export type LoadResult = Awaited<ReturnType<Load["stop"]>>;
