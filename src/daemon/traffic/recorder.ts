import { STATUS_CODES } from "node:http";
import { hasGrpcContentType } from "../../shared/net/content/grpc.ts";
import { type RawHeaders, rawHeaderValue, toHeaderPairs } from "../../shared/net/http/taps.ts";
import { newRequestId, prepareIndex, removeRecording } from "../../shared/protocol/traffic/recording/folder.ts";
import {
  maskingRule,
  RECORDING_VERSION,
  REQUEST_FILE,
  RESPONSE_FILE,
  type RecordingEntry,
  type ShouldMask,
} from "../../shared/protocol/traffic/recording/format.ts";
import type { RequestEvent, ResponseEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { MessageFile, RecordingWriter, type RequestFolder } from "./recording-writer.ts";
import type { FollowUpEvent, RequestListener, TapConsumer } from "./tap-stream.ts";

interface RecorderOptions {
  /** Without a folder, nothing is written, and the entries only go to the listener. */
  folder?: string | undefined;
  clean: boolean;
  keepCredentials: boolean;
  /** More headers to mask. */
  mask: string[];
  sandbox?: string | undefined;
}

interface RecordingListener {
  /** Called once a request's files and its line in the index are written. */
  recorded(entry: RecordingEntry): void;
  missed(count: number): void;
  /** Called when the recording cannot continue. */
  failed(why: string): void;
}

/** Writes a tap's requests into a recording. It records nothing before `start` is called. */
export class Recorder implements TapConsumer {
  readonly #options: RecorderOptions;
  readonly #listener: RecordingListener;
  readonly #shouldMask: ShouldMask;
  readonly #writer: RecordingWriter | undefined;
  readonly #started: Promise<boolean>;
  #settleStart: (hasStarted: boolean) => void = () => {};
  #isRecording = false;

  constructor(options: RecorderOptions, listener: RecordingListener) {
    const { folder } = options;
    this.#options = options;
    this.#listener = listener;
    this.#shouldMask = maskingRule(options.keepCredentials, options.mask);
    this.#writer = folder === undefined ? undefined : new RecordingWriter(folder, (error) => this.#fail(error));
    this.#started = new Promise((resolve) => {
      this.#settleStart = resolve;
    });
  }

  /** Call this only once the agent has accepted the tap, so that a command that fails has not deleted a recording. */
  async start(): Promise<void> {
    const { folder, clean } = this.#options;
    try {
      if (folder !== undefined && clean) await removeRecording(folder);
      if (folder !== undefined) await prepareIndex(folder);
      this.#isRecording = true;
    } catch (error) {
      this.#fail(error);
    }
    this.#settleStart(this.#isRecording);
  }

  /** Releases whoever waits in `ready`, for a tap that was never started. */
  cancel(): void {
    this.#settleStart(false);
  }

  async ready(): Promise<void> {
    if (await this.#started) await this.#writer?.ready();
  }

  onRequest(head: RequestEvent): RequestListener | undefined {
    if (!this.#isRecording) return undefined;
    const id = newRequestId(new Date(head.at));
    const folder = this.#writer?.request(id);
    const done = async (entry: RecordingEntry): Promise<void> => {
      await folder?.finish(entry);
      if (!this.#writer?.failed) this.#listener.recorded(entry);
    };
    return new RecordedRequest(head, {
      id,
      sandbox: this.#options.sandbox,
      shouldMask: this.#shouldMask,
      folder,
      done,
    });
  }

  missed(dropped: number | undefined): void {
    this.#gap(dropped === undefined ? "disconnected" : "backlog", dropped);
  }

  /** Records a gap of unknown size, because the agent's backlog did not arrive in time. */
  giveUpBacklog(): void {
    this.#gap("backlog", undefined);
  }

  async close(): Promise<void> {
    await this.#writer?.settled();
  }

  #gap(reason: "backlog" | "disconnected", dropped: number | undefined): void {
    if (!this.#isRecording) return;
    this.#writer?.gap({ version: RECORDING_VERSION, at: new Date().toISOString(), reason, dropped });
    if (dropped) this.#listener.missed(dropped);
  }

  #fail(error: unknown): void {
    this.#isRecording = false;
    this.#listener.failed(`Cannot write to ${this.#options.folder}: ${messageOf(error)}`);
  }
}

interface RecordedRequestOptions {
  id: string;
  sandbox: string | undefined;
  shouldMask: ShouldMask;
  /** Without a folder, only the entry is made. */
  folder: RequestFolder | undefined;
  done(entry: RecordingEntry): void;
}

/** Turns the events of one request into its files and its entry. */
class RecordedRequest implements RequestListener {
  readonly #head: RequestEvent;
  readonly #options: RecordedRequestOptions;
  /** Keyed by the side as the tap's stream names it. */
  readonly #files: { request: MessageFile; answer?: MessageFile };
  readonly #since = performance.now();
  #response: ResponseEvent | undefined;
  #grpcStatus: number | undefined;

  constructor(head: RequestEvent, options: RecordedRequestOptions) {
    this.#head = head;
    this.#options = options;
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

  #beginResponse(response: ResponseEvent): void {
    const { status, reason, headers } = response;
    const version = this.#head.protocol === "HTTP/2" ? this.#version : "HTTP/1.1";
    this.#response = response;
    this.#grpcStatus = grpcStatusIn(headers);
    this.#files.answer = this.#open(
      RESPONSE_FILE,
      `${version} ${status} ${reason || (STATUS_CODES[status] ?? "")}`,
      response,
    );
  }

  #open(file: string, firstLine: string, { headers, hasBody }: RequestEvent | ResponseEvent): MessageFile {
    const { folder, shouldMask } = this.#options;
    const head = { firstLine, headers: toHeaderPairs(headers), hasBody, isHttp2: this.#head.protocol === "HTTP/2" };
    return new MessageFile(head, shouldMask, folder && ((bytes) => folder.append(file, bytes)));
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

function grpcStatusIn(headers: RawHeaders): number | undefined {
  const text = rawHeaderValue(headers, "grpc-status") ?? "";
  return /^\d{1,9}$/.test(text) ? Number(text) : undefined;
}
