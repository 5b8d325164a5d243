import { setTimeout as delay } from "node:timers/promises";

/** Polls until `check` returns something truthy, and returns that. A throw counts as "not yet". */
export async function until(check, { timeout = 25_000, interval = 20, what = String(check) } = {}) {
  const deadline = Date.now() + timeout;
  for (;;) {
    let failure: unknown;
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      failure = error;
    }
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${what}`, { cause: failure });
    await delay(interval);
  }
}
