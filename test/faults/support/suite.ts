import { test } from "vitest";
import { lab } from "../../cluster/support/laptop.ts";
import type { Results, Time } from "./results.ts";
import type { Stage } from "./stage.ts";
import type { KeyedRequests, Load, Losses } from "./traffic.ts";

/** One set-up while one fault runs: its traffic, and the ways to record a figure. */
export interface Scene {
  stage: Stage;
  load: Load;
  keyed: KeyedRequests;
  time(measure: string, time: Time): void;
  failures(losses: Losses, most?: number, measure?: string): void;
  fact(measure: string, text: string): void;
}

/** Declares a test. It begins with every set-up intercepted and under load, and gives the table a row named `name`. */
export type Fault = (name: string, inject: (scenes: Scene[]) => Promise<unknown>) => void;

export function faultsOn(stages: () => Stage[], results: Results): Fault {
  return (name, inject) =>
    test(name, { timeout: 400_000 }, async () => {
      const begin = async (stage: Stage): Promise<Scene> => ({
        stage,
        ...(await stage.begin()),
        time: (...figure) => results.time(name, stage, ...figure),
        failures: (...figure) => results.failures(name, stage, ...figure),
        fact: (...figure) => results.fact(name, stage, ...figure),
      });
      await forgetUnansweredConnections();
      await inject(await sideBySide(stages(), begin));
    });
}

/**
 * The lab's node remembers for two minutes a connection that an earlier fault left unanswered. A new one from the same
 * port would go where that one went, and count against this fault.
 */
async function forgetUnansweredConnections() {
  // conntrack fails when there is nothing to delete.
  await lab("node", "sh", "-c", "conntrack --delete --proto tcp --state SYN_SENT 2>&1 | grep 'have been deleted'");
}

/** Lets all finish before it throws, so that no fault runs on into the next test. */
export async function sideBySide<Item, Result>(items: Item[], work: (item: Item) => Promise<Result>) {
  const running = items.map(work);
  await Promise.allSettled(running);
  return Promise.all(running);
}

/** For recoveries that need the processor, of which each would slow the others. */
export async function inTurn<Item>(items: Item[], work: (item: Item) => Promise<unknown>) {
  for (const item of items) await work(item);
}
