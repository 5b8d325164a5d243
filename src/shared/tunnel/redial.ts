import { pause } from "../util/async.ts";

interface RedialOptions<T> {
  attempt(signal: AbortSignal): Promise<T>;
  /** Receives the result of a slower attempt that succeeds after another has won. */
  discard(late: T): void;
  /** May return how many milliseconds to wait before the next attempt. */
  onFailure(error: unknown): number | undefined;
  /** May return a fixed wait, which replaces the exponential backoff between attempts. */
  gapMs?(): number | undefined;
}

const FIRST_GAP_MS = 100;
const MAX_GAP_MS = 1000;
const ATTEMPT_MS = 15_000;
const MAX_OPEN_ATTEMPTS = 16;

/**
 * Retries until one attempt succeeds, or resolves to undefined once `signal` aborts. An attempt that began while the
 * network was down hangs long after it is back, so the next starts within a second even if the last has not ended.
 */
export async function redial<T>(
  { attempt, discard, onFailure, gapMs }: RedialOptions<T>,
  signal: AbortSignal,
): Promise<T | undefined> {
  const open = new Set<AbortController>();
  const finished = new AbortController();
  const end = (): void => finished.abort();
  let winner: T | undefined;
  let notBefore = 0;

  const run = async (): Promise<void> => {
    const controller = new AbortController();
    const timer = setTimeout(() => controller.abort(), ATTEMPT_MS);
    open.add(controller);
    try {
      const result = await attempt(controller.signal);
      open.delete(controller);
      if (finished.signal.aborted) discard(result);
      else winner = result;
      end();
    } catch (error) {
      if (!finished.signal.aborted && !controller.signal.aborted)
        notBefore = performance.now() + (onFailure(error) ?? 0);
    } finally {
      clearTimeout(timer);
      open.delete(controller);
    }
  };

  signal.addEventListener("abort", end);
  for (let gap = FIRST_GAP_MS; !finished.signal.aborted && !signal.aborted; gap = Math.min(2 * gap, MAX_GAP_MS)) {
    const ended = open.size < MAX_OPEN_ATTEMPTS && performance.now() >= notBefore ? run() : undefined;
    const backoff = pause(gapMs?.() ?? gap, finished.signal);
    await Promise.all([backoff, Promise.race([ended, pause(MAX_GAP_MS, finished.signal)])]);
  }
  signal.removeEventListener("abort", end);
  for (const loser of open) loser.abort();
  return winner;
}
