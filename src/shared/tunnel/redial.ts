import { pause } from "../util/async.ts";

interface RedialOptions<T> {
  attempt(signal: AbortSignal): Promise<T>;
  /** Gets what a slower attempt yields after another has won. */
  discard(late: T): void;
  /** May return how long to hold off before the next attempt. */
  onFailure(error: unknown): number | undefined;
  /** In place of the growing wait between attempts that fail at once. */
  gapMs?(): number | undefined;
}

const FIRST_GAP_MS = 100;
const MAX_GAP_MS = 1000;
const ATTEMPT_MS = 15_000;
const MAX_OPEN_ATTEMPTS = 16;

/**
 * Tries until one attempt succeeds, or resolves to nothing once `signal` aborts. An attempt begun on a dead link hangs
 * long after the link is back, so the next starts within a second whether or not the last has ended.
 */
export async function redial<T>(
  { attempt, discard, onFailure, gapMs }: RedialOptions<T>,
  signal: AbortSignal,
): Promise<T | undefined> {
  const open = new Set<AbortController>();
  const over = new AbortController();
  const end = (): void => over.abort();
  let winner: T | undefined;
  let notBefore = 0;

  const run = async (): Promise<void> => {
    const own = new AbortController();
    const timer = setTimeout(() => own.abort(), ATTEMPT_MS);
    open.add(own);
    try {
      const result = await attempt(own.signal);
      open.delete(own);
      if (over.signal.aborted) discard(result);
      else winner = result;
      end();
    } catch (error) {
      if (!over.signal.aborted && !own.signal.aborted) notBefore = performance.now() + (onFailure(error) ?? 0);
    } finally {
      clearTimeout(timer);
      open.delete(own);
    }
  };

  signal.addEventListener("abort", end);
  for (let gap = FIRST_GAP_MS; !over.signal.aborted && !signal.aborted; gap = Math.min(2 * gap, MAX_GAP_MS)) {
    const ended = open.size < MAX_OPEN_ATTEMPTS && performance.now() >= notBefore ? run() : undefined;
    const rested = pause(gapMs?.() ?? gap, over.signal);
    await Promise.all([rested, Promise.race([ended, pause(MAX_GAP_MS, over.signal)])]);
  }
  signal.removeEventListener("abort", end);
  for (const loser of open) loser.abort();
  return winner;
}
