import { join } from "node:path";
import { type Entry, INDEX_FILE } from "../../../shared/protocol/traffic/recording/format.ts";
import { LineFile } from "../../../shared/protocol/traffic/recording/line-file.ts";
import { pause } from "../../../shared/util/waiting.ts";
import type { GlobalOptions } from "../../options.ts";
import { plainJson } from "../../output/plain-text.ts";
import { print, writeOut } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { isUnreadable, parseEntry } from "../recording/entries.ts";
import type { Filter } from "../recording/filter.ts";
import { describeUnreadable, gapWarnings, loadRecording } from "../recording/recording.ts";
import { POLL_MS } from "./browse.ts";
import { visible, widthOf } from "./cells.ts";
import { COLUMNS, type Column } from "./columns.ts";

// The list for a pipe or a file.

type Output = GlobalOptions["output"];

const ALL: Column[] = Object.values(COLUMNS);
const HEADING = ALL.map(({ title }) => title);
/** One long value does not widen every row. */
const MAX_WIDTH = 64;

export async function printRequests(folder: string, filter: Filter, output: Output): Promise<void> {
  const { entries, warnings } = loadRecording(folder);
  const requests = entries.filter(filter);
  if (output === "text") {
    const rows = [HEADING, ...requests.map(cellsOf)];
    process.stdout.write(linesOf(rows, widen(rows, [])));
  } else {
    await print({ output }, { folder, requests, warnings }, () => []);
  }
  for (const warning of warnings) warn(warning);
}

/** Prints requests as they end, until `signal` aborts or nobody reads: rows, JSON lines or YAML documents. */
export async function followRequests(
  folder: string,
  filter: Filter,
  output: Output,
  signal?: AbortSignal,
): Promise<void> {
  const file = new LineFile(join(folder, INDEX_FILE));
  const write = await writerFor(output);
  try {
    for (let last = false; !last; ) {
      last = signal?.aborted === true;
      const entries: Entry[] = [];
      for (const row of file.read().lines.map(parseEntry)) {
        if (isUnreadable(row)) warn(describeUnreadable(row));
        else if (filter(row)) entries.push(row);
      }
      const text = write(entries);
      if (text && !(await writeOut(text))) return;
      await pause(POLL_MS, signal);
    }
    for (const warning of gapWarnings(folder)) warn(warning);
  } finally {
    file.close();
  }
}

async function writerFor(output: Output): Promise<(entries: Entry[]) => string> {
  if (output === "json") return (entries) => entries.map((entry) => `${plainJson(entry)}\n`).join("");
  if (output === "yaml") {
    const { yamlText } = await import("../../output/yaml-text.ts");
    return (entries) => entries.map((entry) => `---\n${yamlText(entry)}`).join("");
  }
  let widths = ALL.map(({ width }) => width);
  const unprinted = [HEADING];
  return (entries) => {
    if (entries.length === 0) return "";
    const rows = [...unprinted.splice(0), ...entries.map(cellsOf)];
    widths = widen(rows, widths);
    return linesOf(rows, widths);
  };
}

function cellsOf(entry: Entry): string[] {
  return ALL.map((column) => visible(column.text(entry)));
}

function widen(rows: string[][], widths: number[]): number[] {
  const widest = (column: number): number =>
    rows.reduce((most, row) => Math.max(most, widthOf(row[column] ?? "")), widths[column] ?? 0);
  return ALL.map((_, column) => (ALL[column] === COLUMNS.path ? 0 : Math.min(widest(column), MAX_WIDTH)));
}

function linesOf(rows: string[][], widths: number[]): string {
  const padded = (cell: string, column: number): string =>
    cell + " ".repeat(Math.max(0, (widths[column] ?? 0) - widthOf(cell)));
  return rows.map((row) => `${row.map(padded).join("  ")}\n`).join("");
}
