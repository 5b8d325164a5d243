import { join, resolve } from "node:path";
import * as v from "valibot";
import { defaultStateDir, prepareStateDir } from "../../../shared/util/files/state-folder.ts";
import { readStored, writeStored } from "../../../shared/util/files/stored.ts";

const LAST_RECORDING_FILE = "last-recording.json";
const LastRecording = v.object({ version: v.literal(1), folder: v.string() });

/** Where `traffic record` writes without `--out-dir`. */
export function defaultRecordingFolder(stateDir = defaultStateDir()): string {
  return join(stateDir, "traffic");
}

/** The recording to read: the one that `--out-dir` names, else the last one made. It may not exist. */
export function recordingFolderToRead(outDir: string | undefined, stateDir = defaultStateDir()): string {
  if (outDir !== undefined) return resolve(outDir);
  return readStored(join(stateDir, LAST_RECORDING_FILE), LastRecording)?.folder ?? defaultRecordingFolder(stateDir);
}

export function rememberRecordingFolder(folder: string, stateDir = defaultStateDir()): void {
  prepareStateDir(stateDir);
  writeStored(join(stateDir, LAST_RECORDING_FILE), { version: 1, folder: resolve(folder) });
}
