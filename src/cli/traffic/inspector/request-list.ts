import { join } from "node:path";
import { JsonLinesReader, type NumberedLine } from "../../../shared/protocol/traffic/recording/file-reader.ts";
import { INDEX_FILE, type RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import {
  gapWarnings,
  isUnreadable,
  parseEntry,
  UNFINISHED_LINE_WARNING,
  type UnreadableLine,
} from "../recording/recording.ts";
import { type EntryFilter, parseEntryFilter } from "../recording/selection.ts";

export type RequestRow = RecordingEntry | UnreadableLine;

const SCAN_LINES = 3000;

/**
 * The rows that pass the filter. A line is parsed only when it is shown or filtered, so a long recording opens fast.
 */
export class RequestList {
  readonly folder: string;
  /** Warnings about what is missing from the recording. */
  warnings: string[] = [];
  readonly #file: JsonLinesReader;
  #lines: NumberedLine[] = [];
  #rows = new WeakMap<NumberedLine, RequestRow>();
  #shown: NumberedLine[] = [];
  #scanned = 0;
  #filter: EntryFilter | undefined;

  constructor(folder: string) {
    this.folder = folder;
    this.#file = new JsonLinesReader(join(folder, INDEX_FILE));
  }

  get exists(): boolean {
    return this.#file.exists;
  }

  get total(): number {
    return this.#lines.length;
  }

  get length(): number {
    return this.#shown.length;
  }

  /** Whether `scan` has more lines to look at. */
  get scanning(): boolean {
    return this.#scanned < this.#lines.length;
  }

  at(position: number): RequestRow | undefined {
    const line = this.#shown[position];
    return line && this.#rowOf(line);
  }

  /** Returns a row's line number in the index. Unlike its position, that does not change with the filter. */
  lineAt(position: number): number | undefined {
    return this.#shown[position]?.number;
  }

  /** Returns the position of the first row at or after a line of the index, or else that of the last row. */
  positionOf(line: number): number {
    const position = this.#shown.findIndex(({ number }) => number >= line);
    return position < 0 ? Math.max(0, this.length - 1) : position;
  }

  /** Reads what was recorded since the last call, and returns whether anything changed. */
  refresh(): boolean {
    const { lines, restarted } = this.#file.read();
    if (restarted) [this.#lines, this.#shown, this.#scanned] = [[], [], 0];
    for (const line of lines) this.#lines.push(line);
    const before = this.warnings.join();
    this.warnings = [
      ...gapWarnings(this.folder),
      ...(this.#file.unfinished && lines.length === 0 ? [UNFINISHED_LINE_WARNING] : []),
    ];
    return restarted || lines.length > 0 || before !== this.warnings.join();
  }

  filterBy(text: string): void {
    this.#filter = text.trim() ? parseEntryFilter(text) : undefined;
    [this.#shown, this.#scanned] = [[], 0];
  }

  /** Filters the next batch of lines. A batch is small enough for the inspector to keep responding to keys. */
  scan(): void {
    const filter = this.#filter;
    const lines = this.#lines.slice(this.#scanned, filter && this.#scanned + SCAN_LINES);
    for (const line of lines) {
      const row = filter && this.#rowOf(line);
      if (!row || (!isUnreadable(row) && filter(row))) this.#shown.push(line);
    }
    this.#scanned += lines.length;
  }

  close(): void {
    this.#file.close();
  }

  #rowOf(line: NumberedLine): RequestRow {
    const row = this.#rows.get(line) ?? parseEntry(line);
    this.#rows.set(line, row);
    return row;
  }
}
