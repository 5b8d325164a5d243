// Prepares and cleans the folder that a recording is written to.
import { randomBytes } from "node:crypto";
import { access, constants, mkdir, open, readdir, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { UserError } from "../../../util/errors.ts";
import { writeFailure } from "../../../util/files/text-file.ts";
import { isCompleteJsonLine } from "./file-reader.ts";
import { GAPS_FILE, INDEX_FILE } from "./format.ts";

export const RECORDING_FILE_MODE = 0o600;
export const RECORDING_FOLDER_MODE = 0o700;

const REQUEST_FOLDER_NAME = /^\d{8}-\d{6}-\d{3}-[\da-f]{6}$/;
/** How much of the index's end is read to find its last line. No line is this long. */
const TAIL_BYTES = 1 << 20;
const OTHER_FOLDER_HINT = "Name another folder with --out-dir.";

/** An id starts with the time, so that ids sort by it. The random part lets two recorders share a folder. */
export function newRequestId(at: Date): string {
  const time = at.toISOString().replace(/[-:]/g, "").replace(/[T.Z]/g, "-");
  return `${time}${randomBytes(3).toString("hex")}`;
}

/** Creates the folder and checks that the user owns it and can write to it. An existing recording is left as it is. */
export async function ensureRecordingFolder(folder: string): Promise<void> {
  try {
    await mkdir(folder, { recursive: true, mode: RECORDING_FOLDER_MODE });
    await access(folder, constants.W_OK);
  } catch (cause) {
    throw writeFailure(`to ${folder}`, cause, OTHER_FOLDER_HINT);
  }
  const { uid } = await stat(folder);
  if (uid !== (process.getuid?.() ?? uid)) {
    throw new UserError(`${folder} belongs to another user (id ${uid}).`, { hint: OTHER_FOLDER_HINT });
  }
}

/** Removes a recording, and nothing else that the folder holds. */
export async function removeRecording(folder: string): Promise<void> {
  const requests = (await readdir(folder)).filter((name) => REQUEST_FOLDER_NAME.test(name));
  for (const name of [INDEX_FILE, GAPS_FILE, ...requests])
    await rm(join(folder, name), { recursive: true, force: true });
}

/** Creates the index, or removes the unfinished line that a killed recorder left, so that new lines start cleanly. */
export async function prepareIndex(folder: string): Promise<void> {
  const file = await open(join(folder, INDEX_FILE), constants.O_RDWR | constants.O_CREAT, RECORDING_FILE_MODE);
  try {
    await file.chmod(RECORDING_FILE_MODE);
    const { size } = await file.stat();
    const position = Math.max(0, size - TAIL_BYTES);
    const { buffer } = await file.read({ buffer: Buffer.alloc(size - position), position });
    const start = buffer.lastIndexOf("\n") + 1;
    if (isCompleteJsonLine(buffer.toString("utf8", start).replace(/^\ufeff/, ""))) await file.write("\n", size);
    else if (position + start < size) await file.truncate(position + start);
  } finally {
    await file.close();
  }
}
