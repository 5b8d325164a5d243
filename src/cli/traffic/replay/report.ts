import type { Group } from "../diff/groups.ts";
import type { Reason } from "../recording/reasons.ts";

export interface DiffReport {
  same: number;
  different: number;
  differences: Group[];
  /** Differences beyond the limit on kinds. */
  unlisted: number;
  /** Answered, but with nothing to compare the answer to. */
  notCompared: Reason[];
  /** Counted as the same or different by status and headers alone. */
  headOnly: Reason[];
  /** The patterns of --ignore that no difference fell under. */
  unusedIgnores: string[];
}

export interface Report {
  /** Requests that were answered. */
  replayed: number;
  /** How many answers had each status. */
  statuses: Record<string, number>;
  failed: Reason[];
  skipped: Reason[];
  /** How many requests went without each masked header. */
  withheld: Record<string, number>;
  diff?: DiffReport | undefined;
}
