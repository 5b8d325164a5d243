// This folder holds the bearer tokens of a relay or an exposed agent. The CLI issues them (token.ts) and stores their
// hashes in a file or a ConfigMap. A gateway loads those into the keyring in this file, and checks requests against it.

import { messageOf } from "../../util/errors.ts";
import { HttpRefusal, type Principal } from "./principal.ts";
import { findByToken, isExpired, type TokenRecord } from "./token-records.ts";

const SWEEP_MS = 500;
const ASK_FOR_NEW_TOKEN = "Ask whoever runs it for a new one, from `devtunnel token create`.";
const UNREADABLE = "The list of tokens cannot be read, so none is accepted.";

interface Watcher {
  record: TokenRecord;
  onEnd(why: string): void;
}

/**
 * Holds the tokens that a gateway accepts, and notifies each open session when its token is revoked, changed or
 * expired.
 */
export class Keyring {
  readonly #log: (text: string) => void;
  readonly #watchers = new Set<Watcher>();
  #records: TokenRecord[] = [];
  #byHash = new Map<string, TokenRecord>();
  #problem: string | undefined;

  constructor(log: (text: string) => void, signal: AbortSignal) {
    this.#log = log;
    // Expiry is polled, because a timer for each token would miss a change of the system clock.
    const timer = setInterval(() => this.#sweep(), SWEEP_MS).unref();
    signal.addEventListener("abort", () => clearInterval(timer));
  }

  get records(): readonly TokenRecord[] {
    return this.#records;
  }

  set(records: TokenRecord[]): void {
    if (this.#problem) this.#log("The tokens can be read again.");
    this.#replace(records, undefined);
  }

  /**
   * Rejects every token until the next `set`. The list that could not be read may be one from which a token was just
   * revoked.
   */
  fail(error: unknown): void {
    if (messageOf(error) !== this.#problem) this.#log(`No token is accepted. ${messageOf(error)}`);
    this.#replace([], messageOf(error));
  }

  /** Authenticates a token. Throws an HttpRefusal if it is unknown or expired, or if the list cannot be read. */
  admit(token: string): Principal {
    if (this.#problem) throw new HttpRefusal(503, UNREADABLE, "Whoever runs it finds the reason in its log.");
    const record = findByToken(this.#records, token);
    if (!record) throw new HttpRefusal(401, "The token is wrong, or has been revoked.", ASK_FOR_NEW_TOKEN);
    const { name, role, clusters, namespaces, expiresAt } = record;
    if (isExpired(record))
      throw new HttpRefusal(401, `The token "${name}" expired at ${expiresAt}.`, ASK_FOR_NEW_TOKEN);
    const watch: Principal["watch"] = (onEnd) => {
      const watcher = { record, onEnd };
      this.#watchers.add(watcher);
      return () => void this.#watchers.delete(watcher);
    };
    return { owner: `token ${name}`, role, clusters, namespaces, watch };
  }

  #replace(records: TokenRecord[], problem: string | undefined): void {
    this.#records = records;
    this.#byHash = new Map(records.map((record) => [record.sha256, record]));
    this.#problem = problem;
    this.#sweep();
  }

  #sweep(): void {
    for (const watcher of this.#watchers) {
      const why = this.#whyEnded(watcher.record);
      if (why === undefined) continue;
      this.#watchers.delete(watcher);
      watcher.onEnd(why);
    }
  }

  #whyEnded(admitted: TokenRecord): string | undefined {
    if (this.#problem) return UNREADABLE;
    const current = this.#byHash.get(admitted.sha256);
    if (!current) return `The token "${admitted.name}" was revoked.`;
    if (isExpired(current)) return `The token "${admitted.name}" has expired.`;
    const isSame = current === admitted || permissionsOf(current) === permissionsOf(admitted);
    return isSame ? undefined : `The token "${admitted.name}" was changed.`;
  }
}

function permissionsOf({ name, role, clusters, namespaces }: TokenRecord): string {
  return JSON.stringify([name, role, clusters, namespaces]);
}
