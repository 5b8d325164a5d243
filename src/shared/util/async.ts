// Ways to wait: for a time, for a condition, and for work that has a deadline or can be cancelled.

import { setTimeout as delay } from "node:timers/promises";
import { ignoreError } from "./debug-log.ts";

/** Resolves after `ms`, or as soon as `signal` aborts. It never rejects: loops check the signal themselves. */
export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  await delay(ms, undefined, { signal }).catch(() => {});
}

/** Rejects with `timeoutError()` unless `work` settles within `ms`. The work itself is not cancelled. */
export async function within<T>(ms: number, work: Promise<T>, timeoutError: () => Error): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(timeoutError()), ms);
  });
  try {
    return await Promise.race([work, deadline]);
  } finally {
    clearTimeout(timer);
  }
}

/** Resolves to the result of `work`, or to undefined if it fails or takes longer than `ms`. */
export function resultWithin<T>(ms: number, work: Promise<T>): Promise<T | undefined> {
  return within(ms, work, () => new Error(`It took over ${ms} ms.`)).catch(
    ignoreError("waiting for an optional result"),
  );
}

/** Resolves to true as soon as `holds()` does, or to false after `ms`. */
export async function eventually(holds: () => boolean | Promise<boolean>, ms: number): Promise<boolean> {
  const deadline = performance.now() + ms;
  while (!(await holds())) {
    if (performance.now() > deadline) return false;
    await delay(10);
  }
  return true;
}

/** Stops waiting for `work` when `signal` aborts. The work is not cancelled, so it must be safe to abandon. */
export async function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  let abort = (): void => {};
  const aborted = new Promise<never>((_, reject) => {
    abort = () => reject(signal?.reason);
  });
  if (signal?.aborted) abort();
  signal?.addEventListener("abort", abort);
  try {
    return await Promise.race([aborted, work]);
  } finally {
    signal?.removeEventListener("abort", abort);
  }
}
