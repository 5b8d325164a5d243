import { bodyOf } from "../../../shared/net/content/body.ts";
import { readable } from "../../../shared/net/content/fields.ts";
import type { Entry } from "../../../shared/protocol/traffic/recording/format.ts";
import { Damaged } from "../../../shared/protocol/traffic/recording/own-file.ts";
import { type Answer, differences } from "../diff/compare.ts";
import { Groups } from "../diff/groups.ts";
import type { Ignore } from "../diff/ignore.ts";
import { targetOf } from "../recording/entries.ts";
import { describeCut, readMessage } from "../recording/message.ts";
import { Reasons } from "../recording/reasons.ts";
import type { DiffReport } from "./report.ts";

export interface Ignores {
  own: Ignore[];
  defaults: Ignore[];
}

/** Holds each new answer against the recorded one, and keeps the score. */
export class Comparison {
  readonly #folder: string;
  readonly #ignores: Ignore[];
  readonly #unused: Set<Ignore>;
  readonly #groups = new Groups();
  readonly #notCompared = new Reasons();
  readonly #headOnly = new Reasons();
  readonly #counts = { same: 0, different: 0 };

  constructor(folder: string, { own, defaults }: Ignores) {
    this.#folder = folder;
    this.#ignores = [...own, ...defaults];
    this.#unused = new Set(own);
  }

  async add(entry: Entry, replayed: Answer): Promise<void> {
    const recorded = recordedAnswer(this.#folder, entry);
    if (typeof recorded === "string") return this.#notCompared.add(recorded, entry.id);
    const cut = entry.response?.cut;
    if (cut !== undefined) this.#headOnly.add(`the recorded answer is cut: ${describeCut(cut)}`, entry.id);
    const request = `${entry.method} ${readable(targetOf(entry))}`;
    let verdict: "same" | "different" = "same";
    for await (const difference of differences(recorded, replayed)) {
      const covering = this.#ignores.filter((ignore) => ignore.covers(difference.place));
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
function recordedAnswer(folder: string, entry: Entry): Answer | string {
  if (entry.answeredBy === "devtunnel") return "the recorded answer is an error of devtunnel's own";
  try {
    const { firstLine, headers, trailers, cut, body } = readMessage(folder, entry, "response");
    // With a full backlog the agent sends only the status, and every header would then count as new.
    if (cut === "backlog" && headers.length === 0) return "the recorder fell behind, and has only the answer's status";
    const status = Number(firstLine.split(/ +/)[1]);
    return { status, headers, trailers, body: cut === undefined ? bodyOf(body()) : undefined };
  } catch (error) {
    if (error instanceof Damaged) return error.message;
    throw error;
  }
}
