import * as v from "valibot";
import { RECORDING_VERSION, RecordingEntry, RecordingGap } from "../../../shared/protocol/traffic/recording/format.ts";
import { MAX_LINE_LENGTH, type NumberedLine } from "../../../shared/protocol/traffic/recording/file-reader.ts";

export interface UnreadableLine {
  line: number;
  /** A clause that says why. */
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

export function parseGap(line: NumberedLine): RecordingGap | UnreadableLine {
  return parseLine(RecordingGap, line);
}

/** The path and query. */
export function requestTargetOf({ url }: RecordingEntry): string {
  return url.replace(/^http:\/\/[^/]*/, "") || "/";
}

function parseLine<T>(schema: v.GenericSchema<T>, { number: line, text }: NumberedLine): T | UnreadableLine {
  if (text.length > MAX_LINE_LENGTH) return { line, problem: `it is over ${MAX_LINE_LENGTH >> 20} MiB long` };
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    return { line, problem: "it is not a whole JSON object" };
  }
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  if (v.is(NewerVersion, value))
    return { line, problem: `it is in format ${value.version}, which needs a newer devtunnel` };
  const field = v.getDotPath(result.issues[0]);
  return { line, problem: field ? `its "${field}" is missing or not valid` : "it is not a JSON object" };
}
