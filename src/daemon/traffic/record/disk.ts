import { appendFile, mkdir } from "node:fs/promises";
import { join } from "node:path";
import { FILE_MODE, FOLDER_MODE } from "../../../shared/protocol/traffic/recording/folder.ts";
import {
  type Entry,
  GAPS_FILE,
  type Gap,
  INDEX_FILE,
  META_FILE,
} from "../../../shared/protocol/traffic/recording/format.ts";

/** How much may wait for the disk before the recorder stops reading. */
const MAX_WAITING_BYTES = 4 << 20;
/** What a write weighs besides its bytes, so that a few hundred small ones count as much. */
const WRITE_BYTES = 8 << 10;

export interface RequestFolder {
  append(file: string, bytes: Buffer): void;
  /** Resolves once the entry is in the index, or the disk has failed. */
  finish(entry: Entry): Promise<void>;
}

/** Writes a recording in the background, and holds no file open. Nothing is written after the first failure. */
export class Disk {
  readonly #folder: string;
  readonly #onFailure: (error: unknown) => void;
  readonly #writes = new Set<Promise<void>>();
  #waitingBytes = 0;
  #lines: Promise<void> = Promise.resolve();
  #failed = false;

  constructor(folder: string, onFailure: (error: unknown) => void) {
    this.#folder = folder;
    this.#onFailure = onFailure;
  }

  get failed(): boolean {
    return this.#failed;
  }

  request(id: string): RequestFolder {
    const folder = join(this.#folder, id);
    let last = this.#after(undefined, 0, () => mkdir(folder, { mode: FOLDER_MODE }));
    const append = (file: string, bytes: Buffer): void => {
      last = this.#after(last, bytes.length, () => appendFile(join(folder, file), bytes, { mode: FILE_MODE }));
    };
    const finish = (entry: Entry): Promise<void> => {
      append(META_FILE, Buffer.from(`${JSON.stringify(entry, null, 2)}\n`));
      return this.#line(INDEX_FILE, entry, last);
    };
    return { append, finish };
  }

  gap(gap: Gap): void {
    void this.#line(GAPS_FILE, gap);
  }

  async room(): Promise<void> {
    // The oldest write waits for no other.
    while (this.#waitingBytes > MAX_WAITING_BYTES) await this.#writes.values().next().value;
  }

  async settled(): Promise<void> {
    await Promise.all(this.#writes);
  }

  #line(file: string, value: Entry | Gap, after?: Promise<void>): Promise<void> {
    const write = (): Promise<void> =>
      appendFile(join(this.#folder, file), `${JSON.stringify(value)}\n`, { mode: FILE_MODE });
    this.#lines = this.#after(Promise.all([this.#lines, after]), 0, write);
    return this.#lines;
  }

  #after(earlier: Promise<unknown> | undefined, bytes: number, write: () => Promise<unknown>): Promise<void> {
    const run = async (): Promise<void> => {
      await earlier;
      try {
        if (!this.#failed) await write();
      } catch (error) {
        if (!this.#failed) this.#onFailure(error);
        this.#failed = true;
      }
      this.#waitingBytes -= bytes + WRITE_BYTES;
      this.#writes.delete(done);
    };
    this.#waitingBytes += bytes + WRITE_BYTES;
    const done = run();
    this.#writes.add(done);
    return done;
  }
}
