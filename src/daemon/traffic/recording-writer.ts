import { appendFile, mkdir } from "node:fs/promises";
import { join } from "node:path";
import { encodeChunk, encodeHead, encodeLastChunk, isChunked } from "../../shared/net/content/wire-format.ts";
import { type HeaderPair, joinedHeaderValue } from "../../shared/net/http/headers.ts";
import { RECORDING_FILE_MODE, RECORDING_FOLDER_MODE } from "../../shared/protocol/traffic/recording/folder.ts";
import {
  GAPS_FILE,
  INDEX_FILE,
  META_FILE,
  type MessageMetadata,
  maskHeaders,
  type RecordingEntry,
  type RecordingGap,
  type ShouldMask,
} from "../../shared/protocol/traffic/recording/format.ts";

/** How many bytes may wait for the disk before the recorder stops reading from the agent. */
const MAX_WAITING_BYTES = 4 << 20;
/** Each write counts as this many extra bytes, so that a few hundred small writes also reach the limit. */
const WRITE_OVERHEAD_BYTES = 8 << 10;

export interface RequestFolder {
  append(file: string, bytes: Buffer): void;
  /** Resolves once the entry is in the index, or the disk has failed. */
  finish(entry: RecordingEntry): Promise<void>;
}

/** Writes a recording in the background, and keeps no file open. Nothing is written after the first failure. */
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
    // The oldest write depends on no other, so it is the one to wait for.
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

interface MessageHead {
  firstLine: string;
  headers: HeaderPair[];
  hasBody: boolean;
  isHttp2: boolean;
}

const BATCH_BYTES = 256 << 10;
/** The bytes of a slow stream are written at most this long after they arrived. */
const BATCH_MS = 200;

/** Writes one request or response to its file in batches. Without `write`, it only collects the metadata. */
export class MessageFile {
  readonly #write: ((bytes: Buffer) => void) | undefined;
  readonly #shouldMask: ShouldMask;
  readonly #masked = new Set<string>();
  readonly #headBytes: number;
  readonly #hasBody: boolean;
  readonly #chunked: boolean;
  #batch: Buffer[] = [];
  #batchBytes = 0;
  #timer: NodeJS.Timeout | undefined;
  #bodyBytes = 0;
  #trailers: HeaderPair[] | undefined;
  #cut: string | undefined;

  constructor(head: MessageHead, shouldMask: ShouldMask, write: ((bytes: Buffer) => void) | undefined) {
    const { firstLine, headers, hasBody, isHttp2 } = head;
    const needsFraming = isHttp2 && hasBody && joinedHeaderValue(headers, "content-length") === undefined;
    const framing: HeaderPair[] = needsFraming ? [["transfer-encoding", "chunked"]] : [];
    const bytes = encodeHead(firstLine, [...maskHeaders(headers, shouldMask, this.#masked), ...framing]);
    this.#write = write;
    this.#shouldMask = shouldMask;
    this.#headBytes = bytes.length;
    this.#hasBody = hasBody;
    this.#chunked = needsFraming || (hasBody && isChunked(headers));
    this.#add(bytes);
  }

  body(bytes: Buffer): void {
    this.#bodyBytes += bytes.length;
    this.#add(this.#chunked ? encodeChunk(bytes) : bytes);
  }

  cut(): void {
    this.#cut = "backlog";
  }

  end(trailers: HeaderPair[]): void {
    this.#trailers = maskHeaders(trailers, this.#shouldMask, this.#masked);
    if (this.#chunked && !this.#cut) this.#add(encodeLastChunk(this.#trailers));
  }

  /** Returns the message's metadata. If the body has not ended yet, `unended` is given as the reason. */
  close(unended: "aborted" | "stopped"): MessageMetadata {
    this.#flush();
    const cutReason = this.#trailers ? (this.#write ? undefined : "omitted") : unended;
    return {
      headBytes: this.#headBytes,
      bodyBytes: this.#bodyBytes,
      chunked: this.#chunked,
      trailers: this.#trailers?.length ? this.#trailers : undefined,
      masked: this.#masked.size > 0 ? [...this.#masked] : undefined,
      cut: this.#cut ?? (this.#hasBody ? cutReason : undefined),
    };
  }

  #add(bytes: Buffer): void {
    if (!this.#write) return;
    this.#batch.push(bytes);
    this.#batchBytes += bytes.length;
    if (this.#batchBytes >= BATCH_BYTES) this.#flush();
    else this.#timer ??= setTimeout(this.#flush, BATCH_MS);
  }

  readonly #flush = (): void => {
    clearTimeout(this.#timer);
    if (this.#batchBytes > 0) this.#write?.(Buffer.concat(this.#batch));
    this.#timer = undefined;
    this.#batch = [];
    this.#batchBytes = 0;
  };
}
