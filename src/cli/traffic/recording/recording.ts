// Reads the recordings that `traffic record` writes, for the inspect, replay and export commands. This file reads the
// index, message.ts reads one request or response, and selection.ts applies `--out-dir` and `--filter`. The format is
// described in shared/protocol/traffic/recording/format.ts.
import { join } from "node:path";
import * as v from "valibot";
import {
  JsonLinesReader,
  MAX_LINE_LENGTH,
  type NumberedLine,
} from "../../../shared/protocol/traffic/recording/file-reader.ts";
import {
  GAPS_FILE,
  INDEX_FILE,
  RECORDING_VERSION,
  RecordingEntry,
  RecordingGap,
} from "../../../shared/protocol/traffic/recording/format.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";

export interface Recording {
  folder: string;
  /** The entries, in the order in which the requests began. */
  entries: RecordingEntry[];
  /** Warnings about what is missing from the recording. */
  warnings: string[];
}

const MAX_LINE_WARNINGS = 5;

/** Loads every readable entry. It throws only if there is no recording, or if none of its lines can be read. */
export function loadRecording(folder: string): Recording {
  const index = readOnce(join(folder, INDEX_FILE));
  if (!index.exists) throw noRecordingError(folder);
  const unreadable: UnreadableLine[] = [];
  const timed = new Map<string, { entry: RecordingEntry; time: number }>();
  for (const line of index.lines) {
    const entry = parseEntry(line);
    if (isUnreadable(entry)) unreadable.push(entry);
    else if (timed.has(entry.id)) unreadable.push({ line: line.number, problem: "an earlier line has its id" });
    else timed.set(entry.id, { entry, time: Date.parse(entry.startedAt) });
  }
  const [first] = unreadable;
  if (first && timed.size === 0) {
    throw usageError(`No line of ${join(folder, INDEX_FILE)} can be read. Line ${first.line}: ${first.problem}.`);
  }
  const warnings = unreadable.slice(0, MAX_LINE_WARNINGS).map(describeUnreadable);
  if (unreadable.length > MAX_LINE_WARNINGS) warnings.push(`In all, ${unreadable.length} lines are left out.`);
  if (index.unfinished) warnings.push(UNFINISHED_LINE_WARNING);
  const entries = [...timed.values()].sort((a, b) => a.time - b.time).map(({ entry }) => entry);
  return { folder, entries, warnings: [...warnings, ...gapWarnings(folder)] };
}

export const UNFINISHED_LINE_WARNING = `The last line of ${INDEX_FILE} is unfinished, and is left out.`;

export function describeUnreadable({ line, problem }: UnreadableLine): string {
  return `Line ${line} of ${INDEX_FILE} is left out: ${problem}.`;
}

export function noRecordingError(folder: string): UserError {
  return new UserError(`There is no recording in ${folder}.`, {
    hint: "Make one with `devtunnel traffic record SERVICE`, or name its folder with --out-dir.",
  });
}

/** Returns warnings about the requests that the recorder missed. */
export function gapWarnings(folder: string): string[] {
  const lines = readOnce(join(folder, GAPS_FILE)).lines.map(parseGap);
  const counted = lines.filter((gap): gap is RecordingGap => !isUnreadable(gap) && gap.dropped !== undefined);
  const dropped = counted.reduce((sum, gap) => sum + (gap.dropped ?? 0), 0);
  const unknown = lines.length - counted.length;
  return [
    ...(dropped > 0 ? [`The recorder fell behind and dropped ${dropped} of the requests.`] : []),
    ...(unknown > 0 ? [`Requests may be missing: recording was interrupted (see ${GAPS_FILE}).`] : []),
  ];
}

function readOnce(path: string): { lines: NumberedLine[]; exists: boolean; unfinished: boolean } {
  const file = new JsonLinesReader(path);
  try {
    return { lines: file.read().lines, exists: file.exists, unfinished: file.unfinished };
  } finally {
    file.close();
  }
}

export interface UnreadableLine {
  line: number;
  /** Why the line cannot be read, worded to follow a colon in a message. */
  problem: string;
}

const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)$/;
const NewerVersion = v.object({ version: v.pipe(v.number(), v.gtValue(RECORDING_VERSION)) });

export function isUnreadable(item: object): item is UnreadableLine {
  return "problem" in item;
}

export function parseEntry(line: NumberedLine): RecordingEntry | UnreadableLine {
  const entry = parseLine(RecordingEntry, line);
  if (isUnreadable(entry) || (ISO_TIME.test(entry.startedAt) && Date.parse(entry.startedAt) >= 0)) return entry;
  return { line: line.number, problem: 'its "startedAt" is not a time in ISO 8601' };
}

function parseGap(line: NumberedLine): RecordingGap | UnreadableLine {
  return parseLine(RecordingGap, line);
}

/** Returns the request's path and query. */
export function requestTargetOf({ url }: RecordingEntry): string {
  return url.replace(/^http:\/\/[^/]*/, "") || "/";
}

function parseLine<T>(schema: v.GenericSchema<T>, { number: line, text }: NumberedLine): T | UnreadableLine {
  if (text.length > MAX_LINE_LENGTH) return { line, problem: `it is over ${MAX_LINE_LENGTH >> 20} MiB long` };
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    return { line, problem: "it is not a complete JSON object" };
  }
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  if (v.is(NewerVersion, value))
    return { line, problem: `it is in format ${value.version}, which needs a newer devtunnel` };
  const field = v.getDotPath(result.issues[0]);
  return { line, problem: field ? `its "${field}" is missing or not valid` : "it is not a JSON object" };
}
