import type { DifferenceGroup } from "../diff/groups.ts";
import type { ReasonGroup } from "../recording/reasons.ts";

export interface DiffReport {
  same: number;
  different: number;
  differences: DifferenceGroup[];
  /** Differences beyond the limit on kinds. */
  unlisted: number;
  /** Answered, but with nothing to compare the answer to. */
  notCompared: ReasonGroup[];
  /** Counted as the same or different by status and headers alone. */
  headOnly: ReasonGroup[];
  /** The patterns of --ignore that no difference fell under. */
  unusedIgnores: string[];
}

export interface ReplayReport {
  /** Requests that were answered. */
  replayed: number;
  /** How many answers had each status. */
  statuses: Record<string, number>;
  failed: ReasonGroup[];
  skipped: ReasonGroup[];
  /** How many requests went without each masked header. */
  withheld: Record<string, number>;
  diff?: DiffReport | undefined;
}
