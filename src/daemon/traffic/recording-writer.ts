import { encodeChunk, encodeHead, encodeLastChunk, isChunked } from "../../shared/net/content/wire-text.ts";
import { type HeaderPair, joinedHeaderValue } from "../../shared/net/http/headers.ts";
import type { MessageMetadata } from "../../shared/protocol/traffic/recording/format.ts";
import { maskHeaders, type ShouldMask } from "../../shared/protocol/traffic/recording/masking.ts";

interface MessageHead {
  firstLine: string;
  headers: HeaderPair[];
  hasBody: boolean;
  isHttp2: boolean;
}

const BATCH_BYTES = 256 << 10;
/** A slow stream reaches the disk this long after it was seen. */
const BATCH_MS = 200;

/** One request or answer on its way into a file. Without `write`, only its description is wanted. */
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

  constructor(head: MessageHead, isSecret: ShouldMask, write: ((bytes: Buffer) => void) | undefined) {
    const { firstLine, headers, hasBody, isHttp2 } = head;
    const needsFraming = isHttp2 && hasBody && joinedHeaderValue(headers, "content-length") === undefined;
    const framing: HeaderPair[] = needsFraming ? [["transfer-encoding", "chunked"]] : [];
    const bytes = encodeHead(firstLine, [...maskHeaders(headers, isSecret, this.#masked), ...framing]);
    this.#write = write;
    this.#shouldMask = isSecret;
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

  /** `unended` is why the body is cut, if it has not ended by now. */
  close(unended: "aborted" | "stopped"): MessageMetadata {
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
