import { join, resolve } from "node:path";
import * as v from "valibot";
import { defaultStateDir, prepareStateDir } from "../../../shared/util/files/state-folder.ts";
import { readStored, writeStored } from "../../../shared/util/files/stored.ts";

const LAST_FILE = "last-recording.json";
const Last = v.object({ version: v.literal(1), folder: v.string() });

/** Where `traffic record` writes without `--out-dir`. */
export function defaultFolder(stateDir = defaultStateDir()): string {
  return join(stateDir, "traffic");
}

/** The recording to read: the one that `--out-dir` names, else the last one made. It may not exist. */
export function folderToRead(outDir: string | undefined, stateDir = defaultStateDir()): string {
  if (outDir !== undefined) return resolve(outDir);
  return readStored(join(stateDir, LAST_FILE), Last)?.folder ?? defaultFolder(stateDir);
}

export function rememberFolder(folder: string, stateDir = defaultStateDir()): void {
  prepareStateDir(stateDir);
  writeStored(join(stateDir, LAST_FILE), { version: 1, folder: resolve(folder) });
}
