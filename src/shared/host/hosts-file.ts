// This folder holds what several programs need to know about the user's machine: its hosts file, the root helper's
// socket, and the user's own local server. This file reads and writes the hosts file safely.
import * as fs from "node:fs";
import { basename, dirname, join } from "node:path";
import type { HostLine } from "../protocol/helper/api.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { withBlock } from "./hosts-block.ts";

// All of this is synchronous. That keeps short the time in which another program's edit could be lost, and no signal
// handler can run halfway through a write.

const MAX_BYTES = 64 << 20;
const ATTEMPTS = 10;
const READ_ONLY = new Set(["EROFS", "EACCES", "EPERM"]);

/** A missing file reads as empty. */
export function readHosts(path: string): string {
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  if (!stats) return "";
  if (!stats.isFile()) throw new UserError(`${path} is not a regular file.`);
  if (stats.size > MAX_BYTES) throw new UserError(`${path} is larger than ${MAX_BYTES >> 20} MiB.`);
  return fs.readFileSync(path, "latin1");
}

/**
 * Sets our block of the file to `lines`, or removes it when there are none. A file that needs no change is not written.
 */
export function writeBlock(path: string, lines: readonly HostLine[]): { changed: boolean; taken: string[] } {
  try {
    const file = fs.existsSync(path) ? fs.realpathSync(path) : path;
    if (fs.existsSync(draftOf(file))) fs.rmSync(draftOf(file));
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const old = readHosts(file);
      const { text, taken } = withBlock(old, lines);
      if (text === old) return { changed: false, taken };
      if (lines.length > 0) assertUsable(file, old);
      if (replace(file, old, text)) return { changed: true, taken };
    }
    throw new UserError(`Another program keeps rewriting ${path}.`);
  } catch (error) {
    if (error instanceof UserError) throw error;
    if (READ_ONLY.has(codeOf(error) ?? "")) throw readOnly(path);
    throw new UserError(`Cannot write ${path}: ${messageOf(error)}`, { cause: error });
  }
}

function readOnly(path: string): UserError {
  return new UserError(`${path} is read-only.`, { hint: "Make it writable, or use the proxy that `status` shows." });
}

function assertUsable(file: string, text: string): void {
  if (text.includes("\0")) {
    throw new UserError(`${file} is saved as UTF-16 or holds binary data.`, { hint: "Save it as UTF-8." });
  }
  fs.closeSync(fs.openSync(file, "a", 0o644));
  // Root could write the file anyway, but somebody removed its write permissions on purpose.
  if ((fs.statSync(file).mode & 0o222) === 0) throw readOnly(file);
}

function draftOf(file: string): string {
  return join(dirname(file), `.${basename(file)}.devtunnel`);
}

/** Replaces the file's text. Returns false, and changes nothing, if another program has changed it from `old`. */
function replace(file: string, old: string, text: string): boolean {
  const stats = fs.statSync(file);
  if (stats.nlink > 1) return overwrite(file, old, text);
  const draft = draftOf(file);
  try {
    writeDraft(draft, text, stats);
    if (readHosts(file) !== old) return false;
    fs.renameSync(draft, file);
    return true;
  } catch (error) {
    // Renaming fails for a bind mount, and for a writable file in a read-only folder, so write in place instead. On a
    // full disk that is safe only if the file does not grow.
    if (codeOf(error) === "ENOSPC" && text.length > old.length) throw error;
    return overwrite(file, old, text);
  } finally {
    if (fs.existsSync(draft)) fs.rmSync(draft);
  }
}

function writeDraft(draft: string, text: string, like: fs.Stats): void {
  const fd = fs.openSync(draft, "wx", 0o600);
  try {
    fs.writeFileSync(fd, text, "latin1");
    fs.fchownSync(fd, like.uid, like.gid);
    fs.fchmodSync(fd, like.mode & 0o7777);
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/**
 * Writes in place, in one write that begins at the first changed byte. If the new text is shorter it is padded with
 * spaces, so that the file is valid even if we are killed before it is truncated.
 */
function overwrite(file: string, old: string, text: string): boolean {
  let same = 0;
  while (same < text.length && text[same] === old[same]) same++;
  const tail = Buffer.from(same < text.length ? text.padEnd(old.length).slice(same) : "", "latin1");
  const fd = fs.openSync(file, "r+");
  try {
    if (fs.readFileSync(fd, "latin1") !== old) return false;
    for (let done = 0; done < tail.length; ) done += fs.writeSync(fd, tail, done, tail.length - done, same + done);
    if (text.length < old.length) fs.ftruncateSync(fd, text.length);
    return true;
  } finally {
    fs.closeSync(fd);
  }
}
