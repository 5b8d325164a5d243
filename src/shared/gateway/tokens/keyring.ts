import { messageOf } from "../../util/errors.ts";
import { HttpRefusal, type Principal } from "./principal.ts";
import { findByToken } from "./token.ts";
import { isExpired, type TokenRecord } from "./token-list.ts";

const SWEEP_MS = 500;
const ASK_ANEW = "Ask whoever runs it for a new one, from `devtunnel token create`.";
const UNREADABLE = "The list of tokens cannot be read, so none is accepted.";

interface Watcher {
  record: TokenRecord;
  onEnd(why: string): void;
}

/** The tokens that a server accepts now. It tells each live session when its token is revoked, changed or expired. */
export class Keyring {
  readonly #log: (text: string) => void;
  readonly #watchers = new Set<Watcher>();
  #records: TokenRecord[] = [];
  #byHash = new Map<string, TokenRecord>();
  #problem: string | undefined;

  constructor(log: (text: string) => void, signal: AbortSignal) {
    this.#log = log;
    // A timer for each expiry would miss a change of the clock.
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

  /** A list that cannot be read may be one from which a token was just taken, so it leaves none in force. */
  fail(error: unknown): void {
    if (messageOf(error) !== this.#problem) this.#log(`No token is accepted. ${messageOf(error)}`);
    this.#replace([], messageOf(error));
  }

  /** Throws a Refusal unless the token holds. */
  admit(token: string): Principal {
    if (this.#problem) throw new HttpRefusal(503, UNREADABLE, "Whoever runs it finds the reason in its log.");
    const record = findByToken(this.#records, token);
    if (!record) throw new HttpRefusal(401, "The token is wrong, or has been revoked.", ASK_ANEW);
    const { name, role, clusters, namespaces, expiresAt } = record;
    if (isExpired(record)) throw new HttpRefusal(401, `The token "${name}" expired at ${expiresAt}.`, ASK_ANEW);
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
    const isSame = current === admitted || rightsOf(current) === rightsOf(admitted);
    return isSame ? undefined : `The token "${admitted.name}" was changed.`;
  }
}

function rightsOf({ name, role, clusters, namespaces }: TokenRecord): string {
  return JSON.stringify([name, role, clusters, namespaces]);
}
