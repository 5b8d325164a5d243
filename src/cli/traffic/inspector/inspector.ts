// The inspector behind `traffic inspect`, which shows a recording. On a terminal it is a full-screen viewer:
// interactive.ts runs it, state.ts handles keys, frame.ts lays it out and screen.ts draws it. For a pipe or a file,
// this file prints a table.
import { join } from "node:path";
import { JsonLinesReader } from "../../../shared/protocol/traffic/recording/file-reader.ts";
import { INDEX_FILE, type RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { pause } from "../../../shared/util/async.ts";
import type { GlobalOptions } from "../../command.ts";
import { print, writeOut } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { terminalSafeJson } from "../../output/text.ts";
import {
  describeUnreadable,
  gapWarnings,
  isUnreadable,
  loadRecording,
  noRecordingError,
  parseEntry,
} from "../recording/recording.ts";
import { type EntryFilter, parseEntryFilter } from "../recording/selection.ts";
import { displayWidth, escapeInvisible } from "./cells.ts";
import { POLL_MS, runInteractive } from "./interactive.ts";
import { RequestList } from "./request-list.ts";
import { COLUMNS, type RequestColumn } from "./request-text.ts";
import { isInteractiveTerminal } from "./screen.ts";
import { initialState } from "./state.ts";

interface InspectOptions {
  folder: string;
  /** Keeps showing new requests as they are recorded, and waits for a recording that has not begun. */
  follow?: boolean | undefined;
  signal?: AbortSignal | undefined;
  filter?: string | undefined;
  output?: GlobalOptions["output"];
}

/**
 * Shows a recording: interactively on a terminal, and as a table elsewhere. It returns normally when the user quits or
 * `signal` aborts. While it is interactive, Ctrl-C arrives as a key, and nothing else may write to the terminal.
 */
export async function inspectRecording({
  folder,
  follow,
  signal,
  filter,
  output = "text",
}: InspectOptions): Promise<void> {
  if (output !== "text" || !isInteractiveTerminal()) {
    const wanted = parseEntryFilter(filter);
    return follow ? followRequests(folder, wanted, output, signal) : printRequests(folder, wanted, output);
  }
  const list = new RequestList(folder);
  try {
    list.refresh();
    if (!list.exists && !follow) throw noRecordingError(folder);
    await runInteractive(list, initialState({ follow, filter }), signal);
  } finally {
    list.close();
  }
}

type Output = GlobalOptions["output"];

const ALL_COLUMNS: RequestColumn[] = Object.values(COLUMNS);
const HEADING = ALL_COLUMNS.map(({ title }) => title);
/** Limits a column's width, so that one long value does not widen every row. */
const MAX_WIDTH = 64;

async function printRequests(folder: string, filter: EntryFilter, output: Output): Promise<void> {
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

/** Prints requests as they end, as table rows, JSON lines or YAML documents, until `signal` aborts or stdout closes. */
async function followRequests(
  folder: string,
  filter: EntryFilter,
  output: Output,
  signal?: AbortSignal,
): Promise<void> {
  const file = new JsonLinesReader(join(folder, INDEX_FILE));
  const write = await writerFor(output);
  try {
    for (let last = false; !last; ) {
      last = signal?.aborted === true;
      const entries: RecordingEntry[] = [];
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

async function writerFor(output: Output): Promise<(entries: RecordingEntry[]) => string> {
  if (output === "json") return (entries) => entries.map((entry) => `${terminalSafeJson(entry)}\n`).join("");
  if (output === "yaml") {
    const { yamlText } = await import("../../output/yaml-text.ts");
    return (entries) => entries.map((entry) => `---\n${yamlText(entry)}`).join("");
  }
  let widths = ALL_COLUMNS.map(({ width }) => width);
  const unprinted = [HEADING];
  return (entries) => {
    if (entries.length === 0) return "";
    const rows = [...unprinted.splice(0), ...entries.map(cellsOf)];
    widths = widen(rows, widths);
    return linesOf(rows, widths);
  };
}

function cellsOf(entry: RecordingEntry): string[] {
  return ALL_COLUMNS.map((column) => escapeInvisible(column.text(entry)));
}

function widen(rows: string[][], widths: number[]): number[] {
  const widest = (column: number): number =>
    rows.reduce((max, row) => Math.max(max, displayWidth(row[column] ?? "")), widths[column] ?? 0);
  return ALL_COLUMNS.map((_, column) =>
    ALL_COLUMNS[column] === COLUMNS.path ? 0 : Math.min(widest(column), MAX_WIDTH),
  );
}

function linesOf(rows: string[][], widths: number[]): string {
  const padded = (cell: string, column: number): string =>
    cell + " ".repeat(Math.max(0, (widths[column] ?? 0) - displayWidth(cell)));
  return rows.map((row) => `${row.map(padded).join("  ")}\n`).join("");
}
