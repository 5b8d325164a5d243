import { collectBody } from "../../../shared/net/content/body.ts";
import { displayText } from "../../../shared/net/content/wire-format.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { DamagedRecordingError } from "../../../shared/protocol/traffic/recording/own-file.ts";
import { type ComparableResponse, diffResponses } from "./diff.ts";
import { DifferenceGroups } from "./groups.ts";
import type { IgnoreRule } from "./ignore.ts";
import { requestTargetOf } from "../recording/entries.ts";
import { describeCut, readStoredMessage } from "../recording/message.ts";
import { RequestsByReason } from "../recording/reasons.ts";
import type { DiffReport } from "../replay/report.ts";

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
