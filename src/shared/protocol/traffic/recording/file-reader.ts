// Reads a recording's files safely, even while they are being written.
import { closeSync, constants, fstatSync, openSync, readSync, statSync } from "node:fs";
import { StringDecoder } from "node:string_decoder";
import { codeOf, messageOf, UserError, usageError } from "../../../util/errors.ts";

/** One part of a recording cannot be used, while the rest stays readable. The message is worded to follow a colon. */
export class DamagedRecordingError extends UserError {}

/**
 * Opens a regular file, or returns undefined if it does not exist. A recording may come from somebody else. A symbolic
 * link in it could put the user's own files into a replay or an export, and a pipe could hang the command.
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

/** Yields the file from `start` to its current end, in blocks of at most `size` bytes. */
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

export const MAX_LINE_LENGTH = 1 << 20;

export interface NumberedLine {
  /** The first line has the number 1. */
  number: number;
  /** A line over MAX_LINE_LENGTH may be truncated, but its text stays longer than that limit. */
  text: string;
}

/** Reads a file of JSON lines that may be missing, still growing, truncated or replaced. */
export class JsonLinesReader {
  readonly #path: string;
  #fd: number | undefined;
  #decoder = new StringDecoder();
  #offset = 0;
  #number = 1;
  #rest = "";

  constructor(path: string) {
    this.#path = path;
  }

  get exists(): boolean {
    return this.#fd !== undefined;
  }

  /** Whether the file ended in the middle of a line when it was last read. */
  get unfinished(): boolean {
    return this.#rest.trim() !== "";
  }

  /**
   * Returns the lines added since the last call. `restarted` means that the earlier lines are no longer in the file.
   */
  read(): { lines: NumberedLine[]; restarted: boolean } {
    const restarted = this.#wasReplaced();
    if (restarted) this.close();
    this.#fd ??= openRegularFile(this.#path, this.#path);
    const lines: NumberedLine[] = [];
    if (this.#fd === undefined) return { lines, restarted };
    for (const block of readBlocks(this.#fd, this.#offset, MAX_LINE_LENGTH)) this.#split(block, lines);
    if (isCompleteJsonLine(this.#rest)) lines.push({ number: this.#number, text: this.#takeRest() });
    return { lines, restarted };
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
    this.#decoder = new StringDecoder();
    this.#offset = 0;
    this.#number = 1;
    this.#rest = "";
  }

  #split(block: Buffer, lines: NumberedLine[]): void {
    let text = this.#decoder.write(block);
    if (this.#offset === 0) {
      if (block[0] === 0xff || block[0] === 0xfe || (block[0] === 0x7b && block[1] === 0)) {
        throw usageError(`${this.#path} is in UTF-16.`, "Save it as UTF-8.");
      }
      text = text.replace(/^\ufeff/, "");
    }
    this.#offset += block.length;
    let start = 0;
    for (let end = text.indexOf("\n"); end >= 0; start = end + 1, end = text.indexOf("\n", start)) {
      const line = this.#takeRest() + text.slice(start, end);
      if (line.trim()) lines.push({ number: this.#number, text: line });
      this.#number++;
    }
    this.#rest = (this.#rest + text.slice(start)).slice(0, MAX_LINE_LENGTH + 1);
  }

  #takeRest(): string {
    const rest = this.#rest;
    this.#rest = "";
    return rest;
  }

  #wasReplaced(): boolean {
    if (this.#fd === undefined) return false;
    const now = statSync(this.#path, { throwIfNoEntry: false });
    return now?.ino !== fstatSync(this.#fd).ino || now.size < this.#offset;
  }
}

/**
 * Whether a last line is complete and lacks only its line feed, as an editor may leave it. Parsing it is enough to
 * tell, because a truncated JSON object is never valid JSON.
 */
export function isCompleteJsonLine(text: string): boolean {
  try {
    return text.includes("}") && JSON.parse(text) !== undefined;
  } catch {
    return false;
  }
}
