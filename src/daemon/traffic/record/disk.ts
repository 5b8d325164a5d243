import { appendFile, mkdir } from "node:fs/promises";
import { join } from "node:path";
import { RECORDING_FILE_MODE, RECORDING_FOLDER_MODE } from "../../../shared/protocol/traffic/recording/folder.ts";
import {
  GAPS_FILE,
  INDEX_FILE,
  META_FILE,
  type RecordingEntry,
  type RecordingGap,
} from "../../../shared/protocol/traffic/recording/format.ts";

/** How much may wait for the disk before the recorder stops reading. */
const MAX_WAITING_BYTES = 4 << 20;
/** What a write weighs besides its bytes, so that a few hundred small ones count as much. */
const WRITE_OVERHEAD_BYTES = 8 << 10;

export interface RequestFolder {
  append(file: string, bytes: Buffer): void;
  /** Resolves once the entry is in the index, or the disk has failed. */
  finish(entry: RecordingEntry): Promise<void>;
}

/** Writes a recording in the background, and holds no file open. Nothing is written after the first failure. */
export class RecordingWriter {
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
    let last = this.#enqueue(undefined, 0, () => mkdir(folder, { mode: RECORDING_FOLDER_MODE }));
    const append = (file: string, bytes: Buffer): void => {
      last = this.#enqueue(last, bytes.length, () =>
        appendFile(join(folder, file), bytes, { mode: RECORDING_FILE_MODE }),
      );
    };
    const finish = (entry: RecordingEntry): Promise<void> => {
      append(META_FILE, Buffer.from(`${JSON.stringify(entry, null, 2)}\n`));
      return this.#appendLine(INDEX_FILE, entry, last);
    };
    return { append, finish };
  }

  gap(gap: RecordingGap): void {
    void this.#appendLine(GAPS_FILE, gap);
  }

  async ready(): Promise<void> {
    // The oldest write waits for no other.
    while (this.#waitingBytes > MAX_WAITING_BYTES) await this.#writes.values().next().value;
  }

  async settled(): Promise<void> {
    await Promise.all(this.#writes);
  }

  #appendLine(file: string, value: RecordingEntry | RecordingGap, after?: Promise<void>): Promise<void> {
    const write = (): Promise<void> =>
      appendFile(join(this.#folder, file), `${JSON.stringify(value)}\n`, { mode: RECORDING_FILE_MODE });
    this.#lines = this.#enqueue(Promise.all([this.#lines, after]), 0, write);
    return this.#lines;
  }

  #enqueue(earlier: Promise<unknown> | undefined, bytes: number, write: () => Promise<unknown>): Promise<void> {
    const run = async (): Promise<void> => {
      await earlier;
      try {
        if (!this.#failed) await write();
      } catch (error) {
        if (!this.#failed) this.#onFailure(error);
        this.#failed = true;
      }
      this.#waitingBytes -= bytes + WRITE_OVERHEAD_BYTES;
      this.#writes.delete(done);
    };
    this.#waitingBytes += bytes + WRITE_OVERHEAD_BYTES;
    const done = run();
    this.#writes.add(done);
    return done;
  }
}
