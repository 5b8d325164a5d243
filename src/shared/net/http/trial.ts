import { MAX_HELD_BODY_BYTES } from "./limits.ts";
import type { Outcome, Override } from "./taps.ts";

/** About what a buffer takes besides its bytes, so that a body in tiny pieces cannot take much more than it may. */
const PIECE_BYTES = 200;

/** An override's try at one request. It holds the body that has gone by, for a second try. */
export class Trial {
  readonly override: Override;
  #held: Buffer[] = [];
  #bytes = 0;
  #cost = 0;

  private constructor(override: Override) {
    this.override = override;
  }

  /** Nothing for a body that is known to be too large to hold. */
  static begin(override: Override | undefined, declaredBytes: number): Trial | undefined {
    if (!override) return undefined;
    override.matched();
    if (!(declaredBytes > MAX_HELD_BODY_BYTES)) return new Trial(override);
    override.tried("tooLarge");
    return undefined;
  }

  /** Keeps the bytes in any case. False means that no more fit, so the trial must end now. */
  hold(bytes: Buffer): boolean {
    this.#held.push(Buffer.from(bytes));
    this.#bytes += bytes.length;
    this.#cost += bytes.length + PIECE_BYTES;
    this.override.room.bytes -= bytes.length + PIECE_BYTES;
    return this.#bytes <= MAX_HELD_BODY_BYTES && this.override.room.bytes >= 0;
  }

  /** Returns what was held. There is no outcome if the caller has gone. */
  end(outcome?: Outcome): Buffer[] {
    if (outcome) this.override.tried(outcome);
    this.override.room.bytes += this.#cost;
    this.#cost = 0;
    return this.#held.splice(0);
  }
}
