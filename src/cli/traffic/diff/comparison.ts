// Compares the responses of a whole replay with the recorded ones (`traffic replay --diff`), and groups similar
// differences for the report. diff.ts compares one pair of responses, and ignore.ts implements `--ignore`.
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
  /** How many differences are not listed, because there were more than MAX_GROUPS kinds. */
  unlisted: number;
  /** Requests that got a response, but have no recorded response to compare it with. */
  notCompared: ReasonGroup[];
  /** Requests that were compared by status and headers only. */
  headOnly: ReasonGroup[];
  /** The `--ignore` patterns that matched no difference. */
  unusedIgnores: string[];
}

export interface ReplayReport {
  /** How many requests got a response. */
  replayed: number;
  /** How many responses had each status. */
  statuses: Record<string, number>;
  failed: ReasonGroup[];
  skipped: ReasonGroup[];
  /** For each masked header, how many requests were sent without it. */
  withheld: Record<string, number>;
  diff?: DiffReport | undefined;
}

export interface IgnoreRules {
  custom: IgnoreRule[];
  defaults: IgnoreRule[];
}

/** Compares each replayed response with the recorded one, and counts the results. */
export class ResponseComparison {
  readonly #folder: string;
  readonly #ignores: IgnoreRule[];
  readonly #unused: Set<IgnoreRule>;
  readonly #groups = new DifferenceGroups();
  readonly #notCompared = new RequestsByReason();
  readonly #headOnly = new RequestsByReason();
  readonly #counts = { same: 0, different: 0 };

  constructor(folder: string, { custom, defaults }: IgnoreRules) {
    this.#folder = folder;
    this.#ignores = [...custom, ...defaults];
    this.#unused = new Set(custom);
  }

  async add(entry: RecordingEntry, replayed: ComparableResponse): Promise<void> {
    const recorded = recordedResponse(this.#folder, entry);
    if (typeof recorded === "string") return this.#notCompared.add(recorded, entry.id);
    const cut = entry.response?.cut;
    if (cut !== undefined) this.#headOnly.add(`the recorded response is cut: ${describeCut(cut)}`, entry.id);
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

/** Returns the recorded response, or the reason why it cannot be compared. */
function recordedResponse(folder: string, entry: RecordingEntry): ComparableResponse | string {
  if (entry.answeredBy === "devtunnel") return "the recorded response is an error from devtunnel itself";
  try {
    const { firstLine, headers, trailers, cut, body } = readStoredMessage(folder, entry, "response");
    // When its backlog is full, the agent sends only the status. Every replayed header would then count as added.
    if (cut === "backlog" && headers.length === 0)
      return "the recorder fell behind, and has only the response's status";
    const status = Number(firstLine.split(/ +/)[1]);
    return { status, headers, trailers, body: cut === undefined ? collectBody(body()) : undefined };
  } catch (error) {
    if (error instanceof DamagedRecordingError) return error.message;
    throw error;
  }
}

export interface DifferenceExample extends Pick<ResponseDifference, "recorded" | "replayed"> {
  id: string;
  /** The request's method and path. */
  request: string;
  at: string;
}

/** The differences of one kind at one location, across all requests and array items. */
export interface DifferenceGroup {
  at: string;
  part: DiffLocation["part"];
  change: ResponseDifference["change"];
  /** The ids of the requests that have this difference. */
  requests: string[];
  examples: DifferenceExample[];
}

const MAX_GROUPS = 1000;
const MAX_EXAMPLES = 3;

class DifferenceGroups {
  /** How many differences were left out because they would have started a group beyond MAX_GROUPS. */
  unlisted = 0;
  readonly #groups = new Map<string, DifferenceGroup>();

  add(id: string, request: string, { location, change, recorded, replayed }: ResponseDifference): void {
    const at = formatDiffLocation(location, { anyIndex: true });
    const key = location.part === "status" ? `${recorded} ${replayed}` : `${change} ${at}`;
    const group = this.#groups.get(key) ?? { at, part: location.part, change, requests: [], examples: [] };
    if (!this.#groups.has(key) && this.#groups.size >= MAX_GROUPS) this.unlisted++;
    else this.#groups.set(key, group);
    if (group.requests.at(-1) === id) return;
    group.requests.push(id);
    if (group.examples.length < MAX_EXAMPLES)
      group.examples.push({ id, request, at: formatDiffLocation(location), recorded, replayed });
  }

  /**
   * Lists status changes first, and then the rarest differences. A value that differs in every response is usually
   * volatile, such as a timestamp, and must not bury the others.
   */
  list(): DifferenceGroup[] {
    const rank = ({ part }: DifferenceGroup): number => (part === "status" ? 0 : 1);
    return [...this.#groups.values()].sort((a, b) => rank(a) - rank(b) || a.requests.length - b.requests.length);
  }
}
