import { STATUS_CODES } from "node:http";
import { isGrpcMessage } from "../../../shared/net/content/grpc.ts";
import { type Fields, fieldValue, pairsOf } from "../../../shared/net/http/taps.ts";
import {
  type Entry,
  FORMAT_VERSION,
  REQUEST_FILE,
  RESPONSE_FILE,
} from "../../../shared/protocol/traffic/recording/format.ts";
import type { IsSecret } from "../../../shared/protocol/traffic/recording/masking.ts";
import type { AnswerEvent, RequestEvent } from "../../../shared/protocol/traffic/tap-events.ts";
import type { Follower, LaterEvent } from "../feed-reader.ts";
import type { RequestFolder } from "./disk.ts";
import { MessageFile } from "./message-file.ts";

interface RequestSetup {
  id: string;
  sandbox: string | undefined;
  isSecret: IsSecret;
  /** Left out: only the entry is wanted. */
  folder: RequestFolder | undefined;
  done(entry: Entry): void;
}

/** Turns the events of one request into its files and its entry. */
export class RecordedRequest implements Follower {
  readonly #head: RequestEvent;
  readonly #setup: RequestSetup;
  readonly #files: { request: MessageFile; answer?: MessageFile };
  readonly #since = performance.now();
  #answer: AnswerEvent | undefined;
  #grpcStatus: number | undefined;

  constructor(head: RequestEvent, setup: RequestSetup) {
    this.#head = head;
    this.#setup = setup;
    this.#files = { request: this.#open(REQUEST_FILE, `${head.method} ${head.target} ${this.#version}`, head) };
  }

  on(event: LaterEvent): void {
    if (event.type === "answer") this.#beginAnswer(event);
    else if (event.type === "close") this.#finish("aborted", event.ms);
    else if (event.type === "body") this.#files[event.side]?.body(event.bytes);
    else if (event.type === "cut") this.#files[event.side]?.cut();
    else {
      this.#files[event.side]?.end(pairsOf(event.trailers));
      if (event.side === "answer") this.#grpcStatus ??= grpcStatusIn(event.trailers);
    }
  }

  abandon(): void {
    this.#finish("stopped", Math.max(this.#answer?.ms ?? 0, Math.round(performance.now() - this.#since)));
  }

  get #version(): string {
    return this.#head.protocol === "HTTP/2" ? "HTTP/2.0" : this.#head.protocol;
  }

  #beginAnswer(answer: AnswerEvent): void {
    const { status, reason, headers } = answer;
    const version = this.#head.protocol === "HTTP/2" ? this.#version : "HTTP/1.1";
    this.#answer = answer;
    this.#grpcStatus = grpcStatusIn(headers);
    this.#files.answer = this.#open(
      RESPONSE_FILE,
      `${version} ${status} ${reason || (STATUS_CODES[status] ?? "")}`,
      answer,
    );
  }

  #open(file: string, firstLine: string, { headers, hasBody }: RequestEvent | AnswerEvent): MessageFile {
    const { folder, isSecret } = this.#setup;
    const head = { firstLine, headers: pairsOf(headers), hasBody, isHttp2: this.#head.protocol === "HTTP/2" };
    return new MessageFile(head, isSecret, folder && ((bytes) => folder.append(file, bytes)));
  }

  #finish(unended: "aborted" | "stopped", durationMs: number): void {
    const { at, namespace, service, port, client, protocol, method, headers, key } = this.#head;
    this.#setup.done({
      version: FORMAT_VERSION,
      id: this.#setup.id,
      startedAt: new Date(at).toISOString(),
      waitMs: this.#answer?.ms,
      durationMs,
      namespace,
      service,
      port,
      client,
      protocol,
      grpc: isGrpcMessage(pairsOf(headers)),
      method,
      url: urlOf(this.#head),
      key,
      sandbox: this.#setup.sandbox,
      status: this.#answer?.status,
      grpcStatus: this.#grpcStatus,
      answeredBy: this.#answer?.by,
      request: this.#files.request.close(unended),
      response: this.#files.answer?.close(unended),
    });
  }
}

function urlOf({ target, headers, service, namespace, port }: RequestEvent): string {
  if (/^https?:\/\//i.test(target)) return target;
  const host = fieldValue(headers, "host") || `${service}.${namespace}:${port}`;
  return `http://${host}${target.startsWith("/") ? target : "/"}`;
}

function grpcStatusIn(fields: Fields): number | undefined {
  const text = fieldValue(fields, "grpc-status") ?? "";
  return /^\d{1,9}$/.test(text) ? Number(text) : undefined;
}
