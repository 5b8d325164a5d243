import { createReadStream } from "node:fs";
import { buffer } from "node:stream/consumers";
import { codeOf, messageOf, UserError, usageError } from "../errors.ts";
import { decodeText } from "./text-bytes.ts";

const READ_FAILURES: Record<string, string> = { EISDIR: "it is a folder", EACCES: "permission denied" };

/** Reads a text file as `decodeText` does. Resolves to undefined if there is no such file. */
export async function readTextFile(path: string, maxBytes: number): Promise<string | undefined> {
  let bytes: Buffer;
  try {
    // A pipe or a device has no size that could be checked first, so the read itself is limited.
    bytes = await buffer(createReadStream(path, { end: maxBytes }));
  } catch (error) {
    const code = codeOf(error) ?? "";
    if (code === "ENOENT" || code === "ENOTDIR") return undefined;
    throw usageError(`Cannot read ${path}: ${READ_FAILURES[code] ?? messageOf(error)}.`);
  }
  if (bytes.length > maxBytes) throw usageError(`${path} is larger than the limit of ${maxBytes / 2 ** 20} MiB.`);
  return decodeText(bytes, path);
}

const REASONS: Record<string, string> = {
  EACCES: "permission denied",
  EISDIR: "it is a folder",
  ENOTDIR: "a file is in the way",
  ENOENT: "its folder does not exist",
  ENOSPC: "the disk is full",
};

/** Makes the error for a failed write. `what` completes "Cannot write". A UserError is returned unchanged. */
export function writeFailure(what: string, cause: unknown, hint?: string): UserError {
  if (cause instanceof UserError) return cause;
  return new UserError(`Cannot write ${what}: ${REASONS[codeOf(cause) ?? ""] ?? messageOf(cause)}.`, { hint, cause });
}
