import { collectBody } from "../../../shared/net/content/body.ts";
import { displayText } from "../../../shared/net/content/wire-format.ts";
import { DamagedRecordingError } from "../../../shared/protocol/traffic/recording/file-reader.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { describeCut, readStoredMessage } from "../recording/message.ts";
import { type ReasonGroup, RequestsByReason } from "../recording/reasons.ts";
import { requestTargetOf } from "../recording/recording.ts";
import {
  type ComparableResponse,
  type DiffLocation,
  diffResponses,
  formatDiffLocation,
  type ResponseDifference,
} from "./diff.ts";
import type { IgnoreRule } from "./ignore.ts";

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

export interface IgnoreRules {
  own: IgnoreRule[];
  defaults: IgnoreRule[];
}

/** Holds each new answer against the recorded one, and keeps the score. */
export class ResponseComparison {
  readonly #folder: string;
  readonly #ignores: IgnoreRule[];
  readonly #unused: Set<IgnoreRule>;
  readonly #groups = new DifferenceGroups();
  readonly #notCompared = new RequestsByReason();
  readonly #headOnly = new RequestsByReason();
  readonly #counts = { same: 0, different: 0 };

  constructor(folder: string, { own, defaults }: IgnoreRules) {
    this.#folder = folder;
    this.#ignores = [...own, ...defaults];
    this.#unused = new Set(own);
  }

  async add(entry: RecordingEntry, replayed: ComparableResponse): Promise<void> {
    const recorded = recordedResponse(this.#folder, entry);
    if (typeof recorded === "string") return this.#notCompared.add(recorded, entry.id);
    const cut = entry.response?.cut;
    if (cut !== undefined) this.#headOnly.add(`the recorded answer is cut: ${describeCut(cut)}`, entry.id);
    const request = `${entry.method} ${displayText(requestTargetOf(entry))}`;
    let verdict: "same" | "different" = "same";
    for await (const difference of diffResponses(recorded, replayed)) {
      const covering = this.#ignores.filter((ignore) => ignore.covers(difference.location));
      for (const ignore of covering) this.#unused.delete(ignore);
      if (covering.length > 0) continue;
      verdict = "different";
      this.#groups.add(entry.id, request, difference);
    }
    this.#counts[verdict]++;
  }

  report(): DiffReport {
    return {
      ...this.#counts,
      differences: this.#groups.list(),
      unlisted: this.#groups.unlisted,
      notCompared: this.#notCompared.list(),
      headOnly: this.#headOnly.list(),
      unusedIgnores: [...this.#unused].map(({ text }) => text),
    };
  }
}

/** Or a clause that says why there is none. */
function recordedResponse(folder: string, entry: RecordingEntry): ComparableResponse | string {
  if (entry.answeredBy === "devtunnel") return "the recorded answer is an error of devtunnel's own";
  try {
    const { firstLine, headers, trailers, cut, body } = readStoredMessage(folder, entry, "response");
    // With a full backlog the agent sends only the status, and every header would then count as new.
    if (cut === "backlog" && headers.length === 0) return "the recorder fell behind, and has only the answer's status";
    const status = Number(firstLine.split(/ +/)[1]);
    return { status, headers, trailers, body: cut === undefined ? collectBody(body()) : undefined };
  } catch (error) {
    if (error instanceof DamagedRecordingError) return error.message;
    throw error;
  }
}

export interface DifferenceExample extends Pick<ResponseDifference, "recorded" | "replayed"> {
  id: string;
  /** Its method and path. */
  request: string;
  at: string;
}

/** Differences of one kind in one place, whichever request or array item they are in. */
export interface DifferenceGroup {
  at: string;
  part: DiffLocation["part"];
  change: ResponseDifference["change"];
  /** The ids of the requests that show it. */
  requests: string[];
  examples: DifferenceExample[];
}

const MAX_GROUPS = 1000;
const MAX_EXAMPLES = 3;

export class DifferenceGroups {
  /** Differences that would each have begun a group beyond the limit. */
  unlisted = 0;
  readonly #groups = new Map<string, DifferenceGroup>();

  add(id: string, request: string, { location: place, change, recorded, replayed }: ResponseDifference): void {
    const at = formatDiffLocation(place, { anyIndex: true });
    const key = place.part === "status" ? `${recorded} ${replayed}` : `${change} ${at}`;
    const group = this.#groups.get(key) ?? { at, part: place.part, change, requests: [], examples: [] };
    if (!this.#groups.has(key) && this.#groups.size >= MAX_GROUPS) this.unlisted++;
    else this.#groups.set(key, group);
    if (group.requests.at(-1) === id) return;
    group.requests.push(id);
    if (group.examples.length < MAX_EXAMPLES)
      group.examples.push({ id, request, at: formatDiffLocation(place), recorded, replayed });
  }

  /** Statuses first, then the rarest: what differs everywhere is usually volatile, and must not bury the rest. */
  list(): DifferenceGroup[] {
    const rank = ({ part }: DifferenceGroup): number => (part === "status" ? 0 : 1);
    return [...this.#groups.values()].sort((a, b) => rank(a) - rank(b) || a.requests.length - b.requests.length);
  }
}
