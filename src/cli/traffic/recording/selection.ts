import { join, resolve } from "node:path";
import { Option } from "@commander-js/extra-typings";
import * as v from "valibot";
import { displayName } from "../../../shared/protocol/router/workload-name.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { defaultStateDir, prepareStateDir } from "../../../shared/util/files/state-folder.ts";
import { readStored, writeStored } from "../../../shared/util/files/stored.ts";
import { quoted } from "../../../shared/util/text.ts";
import { type FlagValues, flagGroup } from "../../command.ts";
import { warn } from "../../output/terminal.ts";
import { loadRecording, type Recording } from "./recording.ts";

/** The flags of the commands that read a recording. */
export const SELECTION_FLAGS = flagGroup("Choosing recorded requests:", [
  new Option("--out-dir <folder>", "the recording's folder (default: the last recording that you made)"),
  new Option(
    "--filter <terms>",
    "only these requests: text, status:5xx, method:post, service:name, id:…; a leading - excludes",
  ),
]);

/** Loads the requests that the flags select, and throws if there are none. It prints the recording's warnings. */
export function loadSelectedRequests({ outDir, filter }: FlagValues<typeof SELECTION_FLAGS>): Recording {
  const recording = loadRecording(recordingFolderToRead(outDir));
  for (const warning of recording.warnings) warn(warning);
  if (recording.entries.length === 0) {
    throw new UserError(`The recording in ${recording.folder} holds no requests.`, {
      hint: "Only requests with your key are recorded, unless `traffic record` is given --all or a matcher.",
    });
  }
  const entries = recording.entries.filter(parseEntryFilter(filter));
  if (entries.length > 0) return { ...recording, entries };
  throw new UserError(`No recorded request matches --filter ${quoted(filter ?? "")}.`, {
    hint: "`devtunnel traffic inspect` shows them all.",
  });
}

const LAST_RECORDING_FILE = "last-recording.json";
const LastRecording = v.object({ version: v.literal(1), folder: v.string() });

/** Where `traffic record` writes without `--out-dir`. */
export function defaultRecordingFolder(stateDir = defaultStateDir()): string {
  return join(stateDir, "traffic");
}

/** Returns the folder that `--out-dir` names, or else that of the last recording. The folder may not exist. */
export function recordingFolderToRead(outDir: string | undefined, stateDir = defaultStateDir()): string {
  if (outDir !== undefined) return resolve(outDir);
  return readStored(join(stateDir, LAST_RECORDING_FILE), LastRecording)?.folder ?? defaultRecordingFolder(stateDir);
}

export function rememberRecordingFolder(folder: string, stateDir = defaultStateDir()): void {
  prepareStateDir(stateDir);
  writeStored(join(stateDir, LAST_RECORDING_FILE), { version: 1, folder: resolve(folder) });
}

export type EntryFilter = (entry: RecordingEntry) => boolean;

/** For each field of a filter, a test of whether an entry has the wanted value. That value is in lower case. */
const FIELDS = new Map<string, (entry: RecordingEntry, wanted: string) => boolean>([
  ["id", ({ id }, wanted) => id.toLowerCase() === wanted],
  ["method", ({ method }, wanted) => method.toLowerCase() === wanted],
  ["status", ({ status }, wanted) => hasStatus(String(status ?? "none"), wanted)],
  ["grpc", ({ grpcStatus }, wanted) => String(grpcStatus) === wanted],
  [
    "service",
    ({ service, namespace }, wanted) =>
      [service, displayName(service)].some((name) => wanted === name || wanted === `${name}.${namespace}`),
  ],
  ["port", ({ port }, wanted) => String(port) === wanted],
  ["key", ({ key }, wanted) => key?.toLowerCase() === wanted],
  ["by", ({ answeredBy }, wanted) => answeredBy === wanted],
]);

/**
 * Parses `--filter`. An entry must match every term. A term is `field:a,b`, or text to find in the method, URL, status
 * or Service. A leading `-` or `!` negates it.
 */
export function parseEntryFilter(text = ""): EntryFilter {
  const terms = text.toLowerCase().split(/\s+/).filter(Boolean).map(parseTerm);
  return (entry) => terms.every((matches) => matches(entry));
}

function parseTerm(term: string): EntryFilter {
  const [, not, rest = ""] = /^([-!]?)(.*)$/s.exec(term) ?? [];
  const [, name = "", list = ""] = /^(\w+):(.*)$/s.exec(rest) ?? [];
  const field = FIELDS.get(name);
  // An unfinished term matches everything, so that the list does not go blank while the user types.
  if (!(field ? list : rest)) return () => true;
  const values = list.split(",");
  const matches: EntryFilter = field
    ? (entry) => values.some((value) => field(entry, value))
    : ({ method, url, status, service }) => `${method} ${url} ${status ?? ""} ${service}`.toLowerCase().includes(rest);
  return not ? (entry) => !matches(entry) : matches;
}

function hasStatus(status: string, wanted: string): boolean {
  return wanted !== "" && status.startsWith(wanted.replace(/(?<=\d)x{1,2}$/, ""));
}
