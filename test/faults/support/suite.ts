import { expect, test } from "vitest";
import { lab } from "../../cluster/support/laptop.ts";
import type { Environment } from "./environment.ts";
import { isBenchmark, record } from "./measurements.ts";
import type { KeyedRequests, Load, LoadResult } from "./traffic.ts";

/** One environment during one fault: its traffic, and the functions that record figures for the benchmark. */
export interface FaultContext {
  environment: Environment;
  load: Load;
  keyed: KeyedRequests;
  recordTime(measure: string, ms: number, targetMs?: number): void;
  recordText(measure: string, text: string): void;
  recordFailures(result: LoadResult, measure?: string): void;
  /** Requires that no more than `allowed` requests failed, and records the count. */
  expectFailures(result: LoadResult, allowed: number): void;
}

/** Declares a test. It begins with a working intercept and steady load in every environment. */
export type Fault = (name: string, inject: (contexts: FaultContext[]) => Promise<unknown>) => void;

const FAILED = "Unkeyed requests failed";

export function faultsOn(environments: () => Environment[]): Fault {
  return (name, inject) =>
    test(name, { timeout: 400_000 }, async () => {
      await forgetUnansweredConnections();
      await inject(await inParallel(environments(), (environment) => begin(name, environment)));
    });
}

async function begin(fault: string, environment: Environment): Promise<FaultContext> {
  const setUp = environment.setUp.title;
  const note = (measure: string, value) => record({ fault, setUp, measure, value });
  return {
    environment,
    ...(await environment.begin()),
    recordTime: (measure, ms, targetMs) => note(measure, { ms, targetMs }),
    recordText: (measure, text) => note(measure, { text }),
    recordFailures: ({ sent, failures }, measure = FAILED) => note(measure, { failed: failures.length, sent }),
    expectFailures({ sent, failures }, allowed) {
      note(FAILED, { failed: failures.length, sent, allowed });
      expect.soft(failures.length, `${setUp}: ${JSON.stringify(failures.slice(0, 5))}`).toBeLessThanOrEqual(allowed);
    },
  };
}

/**
 * The node's connection tracking remembers for two minutes a connection that an earlier fault left unanswered. A new
 * connection from the same source port would be sent to the same dead address, and count against this fault.
 */
async function forgetUnansweredConnections() {
  // conntrack exits with 1 when there is nothing to delete, so its message is checked instead.
  await lab("node", "sh", "-c", "conntrack --delete --proto tcp --state SYN_SENT 2>&1 | grep 'have been deleted'");
}

/** Like `Promise.all`, but waits for all the work before it throws, so that no fault continues into the next test. */
export async function inParallel<Item, Result>(items: Item[], work: (item: Item) => Promise<Result>) {
  const running = items.map(work);
  await Promise.allSettled(running);
  return Promise.all(running);
}

/** For recoveries that compete for the processor. The benchmark runs them one at a time, so that none slows another. */
export async function inParallelUnlessTimed<Item>(items: Item[], work: (item: Item) => Promise<unknown>) {
  if (!isBenchmark) await inParallel(items, work);
  else for (const item of items) await work(item);
}
