import { codeOf, messageOf, UserError } from "../errors.ts";

const REASONS: Record<string, string> = {
  EACCES: "permission denied",
  EISDIR: "it is a folder",
  ENOTDIR: "a file is in the way",
  ENOENT: "its folder does not exist",
  ENOSPC: "the disk is full",
};

/** `what` goes on from "Cannot write". A UserError stays as it is. */
export function writeFailure(what: string, cause: unknown, hint?: string): UserError {
  if (cause instanceof UserError) return cause;
  return new UserError(`Cannot write ${what}: ${REASONS[codeOf(cause) ?? ""] ?? messageOf(cause)}.`, { hint, cause });
}
