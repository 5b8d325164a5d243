import { STATUS_CODES } from "node:http";
import { hasGrpcContentType } from "../../shared/net/content/grpc.ts";
import { type RawHeaders, rawHeaderValue, toHeaderPairs } from "../../shared/net/http/taps.ts";
import {
  RECORDING_VERSION,
  REQUEST_FILE,
  RESPONSE_FILE,
  type RecordingEntry,
} from "../../shared/protocol/traffic/recording/format.ts";
import type { ShouldMask } from "../../shared/protocol/traffic/recording/masking.ts";
import type { RequestEvent, ResponseEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import type { FollowUpEvent, RequestListener } from "./tap-stream.ts";
import type { RequestFolder } from "./record/disk.ts";
import { MessageFile } from "./recording-writer.ts";

interface RecordedRequestOptions {
  id: string;
  sandbox: string | undefined;
  shouldMask: ShouldMask;
  /** Left out: only the entry is wanted. */
  folder: RequestFolder | undefined;
  done(entry: RecordingEntry): void;
}

/** Turns the events of one request into its files and its entry. */
export class RecordedRequest implements RequestListener {
  readonly #head: RequestEvent;
  readonly #options: RecordedRequestOptions;
  readonly #files: { request: MessageFile; answer?: MessageFile };
  readonly #since = performance.now();
  #response: ResponseEvent | undefined;
  #grpcStatus: number | undefined;

  constructor(head: RequestEvent, setup: RecordedRequestOptions) {
    this.#head = head;
    this.#options = setup;
    this.#files = { request: this.#open(REQUEST_FILE, `${head.method} ${head.target} ${this.#version}`, head) };
  }

  on(event: FollowUpEvent): void {
    if (event.type === "answer") this.#beginResponse(event);
    else if (event.type === "close") this.#finish("aborted", event.ms);
    else if (event.type === "body") this.#files[event.side]?.body(event.bytes);
    else if (event.type === "cut") this.#files[event.side]?.cut();
    else {
      this.#files[event.side]?.end(toHeaderPairs(event.trailers));
      if (event.side === "answer") this.#grpcStatus ??= grpcStatusIn(event.trailers);
    }
  }

  abandon(): void {
    this.#finish("stopped", Math.max(this.#response?.ms ?? 0, Math.round(performance.now() - this.#since)));
  }

  get #version(): string {
    return this.#head.protocol === "HTTP/2" ? "HTTP/2.0" : this.#head.protocol;
  }

  #beginResponse(answer: ResponseEvent): void {
    const { status, reason, headers } = answer;
    const version = this.#head.protocol === "HTTP/2" ? this.#version : "HTTP/1.1";
    this.#response = answer;
    this.#grpcStatus = grpcStatusIn(headers);
    this.#files.answer = this.#open(
      RESPONSE_FILE,
      `${version} ${status} ${reason || (STATUS_CODES[status] ?? "")}`,
      answer,
    );
  }

  #open(file: string, firstLine: string, { headers, hasBody }: RequestEvent | ResponseEvent): MessageFile {
    const { folder, shouldMask: isSecret } = this.#options;
    const head = { firstLine, headers: toHeaderPairs(headers), hasBody, isHttp2: this.#head.protocol === "HTTP/2" };
    return new MessageFile(head, isSecret, folder && ((bytes) => folder.append(file, bytes)));
  }

  #finish(unended: "aborted" | "stopped", durationMs: number): void {
    const { at, namespace, service, port, client, protocol, method, headers, key } = this.#head;
    this.#options.done({
      version: RECORDING_VERSION,
      id: this.#options.id,
      startedAt: new Date(at).toISOString(),
      waitMs: this.#response?.ms,
      durationMs,
      namespace,
      service,
      port,
      client,
      protocol,
      grpc: hasGrpcContentType(toHeaderPairs(headers)),
      method,
      url: urlOf(this.#head),
      key,
      sandbox: this.#options.sandbox,
      status: this.#response?.status,
      grpcStatus: this.#grpcStatus,
      answeredBy: this.#response?.by,
      request: this.#files.request.close(unended),
      response: this.#files.answer?.close(unended),
    });
  }
}

function urlOf({ target, headers, service, namespace, port }: RequestEvent): string {
  if (/^https?:\/\//i.test(target)) return target;
  const host = rawHeaderValue(headers, "host") || `${service}.${namespace}:${port}`;
  return `http://${host}${target.startsWith("/") ? target : "/"}`;
}

function grpcStatusIn(fields: RawHeaders): number | undefined {
  const text = rawHeaderValue(fields, "grpc-status") ?? "";
  return /^\d{1,9}$/.test(text) ? Number(text) : undefined;
}
