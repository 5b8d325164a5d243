import { expect } from "vitest";
import { SET_UPS, type Stage } from "./stage.ts";
import type { Losses } from "./traffic.ts";

/** A time in milliseconds, with the most that it may be. */
export interface Time {
  ms: number;
  target?: number;
  /** Where this set-up cannot meet the target: the bound that does hold. The table marks a miss. */
  atWorst?: number | undefined;
}

const seconds = (ms: number) => `${(ms / 1000).toFixed(1)} s`;

/** Checks each figure against its target, and keeps it for the table in docs/reliability.md. */
export class Results {
  readonly #rows = new Map<string, Map<string, { target: string; cells: Map<string, string> }>>();

  time(fault: string, stage: Stage, measure: string, { ms, target, atWorst }: Time) {
    const missed = target !== undefined && ms > target;
    this.#note(fault, stage, measure, target ? `${target / 1000} s` : "", missed ? `**${seconds(ms)}**` : seconds(ms));
    const bound = atWorst ?? target;
    if (bound !== undefined) expect.soft(ms, `${stage.setUp.title}: ${measure}`).toBeLessThanOrEqual(bound);
  }

  /** With `most`, no more than that many may have failed. */
  failures(
    fault: string,
    stage: Stage,
    { sent, failures }: Losses,
    most?: number,
    measure = "Unkeyed requests failed",
  ) {
    const cell = `${failures.length.toLocaleString("en")} of ${sent.toLocaleString("en")}`;
    const missed = most !== undefined && failures.length > most;
    this.#note(fault, stage, measure, most === 0 ? "0" : "", missed ? `**${cell}**` : cell);
    const why = `${stage.setUp.title}: ${measure}: ${JSON.stringify(failures.slice(0, 5))}`;
    if (most !== undefined) expect.soft(failures.length, why).toBeLessThanOrEqual(most);
  }

  fact(fault: string, stage: Stage, measure: string, text: string) {
    this.#note(fault, stage, measure, "", text);
  }

  markdown() {
    const titles = SET_UPS.map(({ title }) => title);
    const head = ["Fault", "Measure", "Target", ...titles];
    const rows = [...this.#rows].flatMap(([fault, measures]) =>
      [...measures].map(([measure, { target, cells }], index) => [
        index === 0 ? fault : "",
        measure,
        target,
        ...titles.map((title) => cells.get(title) ?? "–"),
      ]),
    );
    return [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
  }

  #note(fault: string, stage: Stage, measure: string, target: string, cell: string) {
    const measures = this.#rows.get(fault) ?? new Map();
    const row = measures.get(measure) ?? { target, cells: new Map() };
    row.target ||= target;
    row.cells.set(stage.setUp.title, cell);
    this.#rows.set(fault, measures.set(measure, row));
  }
}
