import { isUnreadable } from "../recording/entries.ts";
import type { RecordedSide } from "../recording/message.ts";
import { type Span, wrapToWidth } from "./cells.ts";
import type { RequestRow } from "./request-list.ts";
import { messageLines } from "./request-text.ts";

type Lines = Record<RecordedSide, Span[][]>;

export const NO_LINES: Lines = { request: [], response: [] };

/** The lines of the selected request and of its answer. One is read at a time, however fast the selection moves. */
export class Panes {
  readonly #folder: string;
  #row: RequestRow | undefined;
  #reading = false;
  #lines = NO_LINES;
  #wrapped: { width: number; lines: Lines } | undefined;

  constructor(folder: string) {
    this.#folder = folder;
  }

  shows(row: RequestRow | undefined): boolean {
    return row === this.#row;
  }

  /** Tells whether it has read `row` just now. If it was busy, ask again once that other call has returned. */
  async show(row: RequestRow | undefined): Promise<boolean> {
    if (this.shows(row) || this.#reading) return false;
    this.#reading = true;
    const read = (side: RecordedSide): Promise<Span[][]> | Span[][] =>
      row && !isUnreadable(row) ? messageLines(this.#folder, row, side) : [];
    this.#lines = { request: await read("request"), response: await read("response") };
    [this.#row, this.#wrapped, this.#reading] = [row, undefined, false];
    return true;
  }

  wrappedTo(width: number): Lines {
    if (this.#wrapped?.width !== width) {
      const rowsOf = (side: RecordedSide): Span[][] =>
        this.#lines[side].flatMap((line) => [...wrapToWidth(line, width)]);
      this.#wrapped = { width, lines: { request: rowsOf("request"), response: rowsOf("response") } };
    }
    return this.#wrapped.lines;
  }
}
