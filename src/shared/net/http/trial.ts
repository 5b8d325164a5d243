import { MAX_OVERRIDE_BODY_BYTES } from "./limits.ts";
import type { OverrideOutcome, OverrideTarget } from "./taps.ts";

/** About what a buffer takes besides its bytes, so that a body in tiny pieces cannot take much more than it may. */
const CHUNK_OVERHEAD_BYTES = 200;

/** An override's try at one request. It holds the body that has gone by, for a second try. */
export class OverrideAttempt {
  readonly override: OverrideTarget;
  #chunks: Buffer[] = [];
  #bytes = 0;
  #cost = 0;

  private constructor(override: OverrideTarget) {
    this.override = override;
  }

  /** Nothing for a body that is known to be too large to hold. */
  static begin(override: OverrideTarget | undefined, declaredBytes: number): OverrideAttempt | undefined {
    if (!override) return undefined;
    override.onMatch();
    if (!(declaredBytes > MAX_OVERRIDE_BODY_BYTES)) return new OverrideAttempt(override);
    override.onOutcome("tooLarge");
    return undefined;
  }

  /** Keeps the bytes in any case. False means that no more fit, so the trial must end now. */
  buffer(bytes: Buffer): boolean {
    this.#chunks.push(Buffer.from(bytes));
    this.#bytes += bytes.length;
    this.#cost += bytes.length + CHUNK_OVERHEAD_BYTES;
    this.override.bufferBudget.bytes -= bytes.length + CHUNK_OVERHEAD_BYTES;
    return this.#bytes <= MAX_OVERRIDE_BODY_BYTES && this.override.bufferBudget.bytes >= 0;
  }

  /** Returns what was held. There is no outcome if the caller has gone. */
  end(outcome?: OverrideOutcome): Buffer[] {
    if (outcome) this.override.onOutcome(outcome);
    this.override.bufferBudget.bytes += this.#cost;
    this.#cost = 0;
    return this.#chunks.splice(0);
  }
}
