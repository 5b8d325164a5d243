import * as fs from "node:fs";
import { basename, dirname, join } from "node:path";
import type { HostLine } from "../protocol/helper/api.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { withBlock } from "./hosts-block.ts";

// All of this is synchronous: it keeps the gap in which another program's edit could be lost short,
// and no signal handler runs halfway through a write.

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

/** Makes our block hold `lines`, or removes it when there are none. A file that is already right is not touched. */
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
  // Root may write any file, but someone took these bits away on purpose.
  if ((fs.statSync(file).mode & 0o222) === 0) throw readOnly(file);
}

function draftOf(file: string): string {
  return join(dirname(file), `.${basename(file)}.devtunnel`);
}

/** Returns false, and changes nothing, if the file no longer holds `old`. */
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
    // A bind mount cannot be renamed over, and a writable file may lie in a folder that is not.
    // On a full disk, though, only a write that shrinks the file is sure to complete.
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

/** One write from the first byte that differs. Spaces blank out the old tail until it is cut off. */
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
