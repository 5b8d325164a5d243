import { digestOf, type LinkToken } from "../../protocol/preview/link-token.ts";
import { FailureRateLimiter } from "../rate-limiter.ts";
import { type Denial, denied, type Verdict } from "./verdict.ts";

export const GUESSES_PER_MINUTE = 30;
const MOST_KNOWN = 10_000;

/**
 * Limits guessing, without letting one guesser behind a proxy lock everyone else out: what stops being looked up is
 * one link's unseen secrets, from one address.
 */
export class LinkGuessLimiter {
  readonly #log: (text: string) => void;
  readonly #ofAddress = new FailureRateLimiter(GUESSES_PER_MINUTE);
  readonly #atLink = new FailureRateLimiter(GUESSES_PER_MINUTE);
  /** The digests of tokens that an agent has recognised. */
  readonly #known = new Set<string>();

  constructor(log: (text: string) => void) {
    this.#log = log;
  }

  async judge<V extends Verdict>(
    token: LinkToken | undefined,
    address: string,
    ask: (token: LinkToken) => Promise<V>,
  ): Promise<V | { denial: Denial }> {
    if (!token) return this.#wrong(address);
    const [attempt, digest] = [`${address} ${token.id}`, digestOf(token.text)];
    if (this.#atLink.isReached(attempt) && !this.#known.has(digest)) return denied("too-many-guesses");
    const verdict = await ask(token);
    const reason = "denial" in verdict ? verdict.denial.reason : undefined;
    if (reason === "unknown") {
      this.#known.delete(digest);
      this.#atLink.count(attempt);
      return this.#wrong(address);
    }
    if (this.#known.size >= MOST_KNOWN) this.#known.clear();
    if (reason !== "cluster-away") this.#known.add(digest);
    return verdict;
  }

  #wrong(address: string): { denial: Denial } {
    if (this.#ofAddress.isReached(address)) return denied("too-many-guesses");
    this.#ofAddress.count(address);
    if (this.#ofAddress.isReached(address)) this.#log(`${address} has tried too many unknown preview links`);
    return denied("unknown");
  }
}
