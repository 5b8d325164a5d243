import { isUnreadable } from "../recording/entries.ts";
import type { Side } from "../recording/message.ts";
import { type Span, wrap } from "./cells.ts";
import type { Row } from "./listing.ts";
import { messageLines } from "./message-lines.ts";

type Lines = Record<Side, Span[][]>;

export const NO_LINES: Lines = { request: [], response: [] };

/** The lines of the selected request and of its answer. One is read at a time, however fast the selection moves. */
export class Panes {
  readonly #folder: string;
  #row: Row | undefined;
  #reading = false;
  #lines = NO_LINES;
  #wrapped: { width: number; lines: Lines } | undefined;

  constructor(folder: string) {
    this.#folder = folder;
  }

  shows(row: Row | undefined): boolean {
    return row === this.#row;
  }

  /** Tells whether it has read `row` just now. If it was busy, ask again once that other call has returned. */
  async show(row: Row | undefined): Promise<boolean> {
    if (this.shows(row) || this.#reading) return false;
    this.#reading = true;
    const read = (side: Side): Promise<Span[][]> | Span[][] =>
      row && !isUnreadable(row) ? messageLines(this.#folder, row, side) : [];
    this.#lines = { request: await read("request"), response: await read("response") };
    [this.#row, this.#wrapped, this.#reading] = [row, undefined, false];
    return true;
  }

  wrappedTo(width: number): Lines {
    if (this.#wrapped?.width !== width) {
      const rowsOf = (side: Side): Span[][] => this.#lines[side].flatMap((line) => [...wrap(line, width)]);
      this.#wrapped = { width, lines: { request: rowsOf("request"), response: rowsOf("response") } };
    }
    return this.#wrapped.lines;
  }
}
