import { chunkOf, headBytes, lastChunk, saysChunked } from "../../../shared/net/content/wire-text.ts";
import { type Field, fieldValue } from "../../../shared/net/routing/fields.ts";
import type { Message } from "../../../shared/protocol/traffic/recording/format.ts";
import { type IsSecret, mask } from "../../../shared/protocol/traffic/recording/masking.ts";

interface MessageHead {
  firstLine: string;
  headers: Field[];
  hasBody: boolean;
  isHttp2: boolean;
}

const BATCH_BYTES = 256 << 10;
/** A slow stream reaches the disk this long after it was seen. */
const BATCH_MS = 200;

/** One request or answer on its way into a file. Without `write`, only its description is wanted. */
export class MessageFile {
  readonly #write: ((bytes: Buffer) => void) | undefined;
  readonly #isSecret: IsSecret;
  readonly #masked = new Set<string>();
  readonly #headBytes: number;
  readonly #hasBody: boolean;
  readonly #chunked: boolean;
  #batch: Buffer[] = [];
  #batchBytes = 0;
  #timer: NodeJS.Timeout | undefined;
  #bodyBytes = 0;
  #trailers: Field[] | undefined;
  #cut: string | undefined;

  constructor(head: MessageHead, isSecret: IsSecret, write: ((bytes: Buffer) => void) | undefined) {
    const { firstLine, headers, hasBody, isHttp2 } = head;
    const needsFraming = isHttp2 && hasBody && fieldValue(headers, "content-length") === undefined;
    const framing: Field[] = needsFraming ? [["transfer-encoding", "chunked"]] : [];
    const bytes = headBytes(firstLine, [...mask(headers, isSecret, this.#masked), ...framing]);
    this.#write = write;
    this.#isSecret = isSecret;
    this.#headBytes = bytes.length;
    this.#hasBody = hasBody;
    this.#chunked = needsFraming || (hasBody && saysChunked(headers));
    this.#add(bytes);
  }

  body(bytes: Buffer): void {
    this.#bodyBytes += bytes.length;
    this.#add(this.#chunked ? chunkOf(bytes) : bytes);
  }

  cut(): void {
    this.#cut = "backlog";
  }

  end(trailers: Field[]): void {
    this.#trailers = mask(trailers, this.#isSecret, this.#masked);
    if (this.#chunked && !this.#cut) this.#add(lastChunk(this.#trailers));
  }

  /** `unended` is why the body is cut, if it has not ended by now. */
  close(unended: "aborted" | "stopped"): Message {
    this.#flush();
    const lacking = this.#trailers ? (this.#write ? undefined : "omitted") : unended;
    return {
      headBytes: this.#headBytes,
      bodyBytes: this.#bodyBytes,
      chunked: this.#chunked,
      trailers: this.#trailers?.length ? this.#trailers : undefined,
      masked: this.#masked.size > 0 ? [...this.#masked] : undefined,
      cut: this.#cut ?? (this.#hasBody ? lacking : undefined),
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
