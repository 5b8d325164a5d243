import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { codeOf, messageOf, UserError } from "../../../util/errors.ts";

/** A part of a recording that cannot be used. The message is a clause that says why, and the rest stays readable. */
export class DamagedRecordingError extends UserError {}

/**
 * Opens a regular file, or gives undefined if there is none. A recording may be somebody else's, so a link could put
 * the reader's own files into a request or an export, and a pipe could hang the reader.
 */
export function openRegularFile(path: string, what: string): number | undefined {
  let fd: number;
  try {
    fd = openSync(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  } catch (cause) {
    if (codeOf(cause) === "ENOENT" || codeOf(cause) === "ENOTDIR") return undefined;
    if (codeOf(cause) === "ELOOP") throw new DamagedRecordingError(`${what} is a link`, { cause });
    throw new DamagedRecordingError(`${what} cannot be opened (${codeOf(cause) ?? messageOf(cause)})`, { cause });
  }
  if (fstatSync(fd).isFile()) return fd;
  closeSync(fd);
  throw new DamagedRecordingError(`${what} is not a regular file`);
}

/** The file from `start` to its present end, in blocks of at most `size` bytes. */
export function* readBlocks(fd: number, start: number, size: number): Generator<Buffer> {
  const end = fstatSync(fd).size;
  for (let at = start; at < end; ) {
    const block = Buffer.allocUnsafe(Math.min(size, end - at));
    const length = readSync(fd, block, 0, block.length, at);
    if (length === 0) return;
    at += length;
    yield block.subarray(0, length);
  }
}
