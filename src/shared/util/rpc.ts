// Remote procedure calls over a byte stream. All of devtunnel's processes talk to each other with these.

import type { Duplex } from "node:stream";
import * as v from "valibot";
import { ignoreError, logIgnored } from "./debug-log.ts";
import { codeOf, type ErrorCode, hintOf, isErrorCode, messageOf, UserError } from "./errors.ts";

/** The calls that one side serves, each with its schemas. Unknown fields are dropped, so a newer peer may add some. */
export type Api = Record<string, { params: v.GenericSchema; result: v.GenericSchema }>;

export interface CallContext {
  /** Aborts when the connection to the caller closes. */
  signal: AbortSignal;
  progress(text: string): void;
}

type HandlerResult<S extends v.GenericSchema> = v.InferInput<S> | Promise<v.InferInput<S>>;
export type Handlers<A extends Api> = {
  [M in keyof A]: (params: v.InferOutput<A[M]["params"]>, context: CallContext) => HandlerResult<A[M]["result"]>;
};

export interface Call {
  method: string;
  params: unknown;
}

/** Makes the error for a value that does not fit its schema. `path` names the field, or is null for the whole value. */
type ValidationErrorFactory = (path: string | null, why: string) => UserError;

interface PeerOptions<Local extends Api, Remote extends Api> {
  serves: Local;
  handlers: Handlers<Local>;
  calls: Remote;
  /** Names the other end in error messages, as in "the agent". */
  name: string;
  maxMessageBytes?: number;
}

/** The schema for a call that has no parameters or no result. */
export const Nothing = v.object({});

const Message = v.object({
  id: v.number(),
  method: v.optional(v.string()),
  params: v.optional(v.unknown()),
  progress: v.optional(v.string()),
  result: v.optional(v.unknown()),
  error: v.optional(
    v.object({ message: v.string(), hint: v.optional(v.string()), code: v.optional(v.custom<ErrorCode>(isErrorCode)) }),
  ),
});
type Message = v.InferOutput<typeof Message>;

interface Pending {
  resolve(result: unknown): void;
  reject(error: Error): void;
  onProgress: ((text: string) => void) | undefined;
}

const DEFAULT_MAX_MESSAGE_BYTES = 16 << 20;
const MAX_OPEN_CALLS = 4096;
const NEWLINE = 10;

/**
 * One end of a connection on which both sides can make calls. Each message is a line of JSON. A malformed or oversized
 * line closes the stream.
 */
export class Peer<Local extends Api, Remote extends Api> {
  readonly closed: Promise<void>;
  readonly #stream: Duplex;
  readonly #options: PeerOptions<Local, Remote>;
  readonly #pending = new Map<number, Pending>();
  readonly #gone = new AbortController();
  #lastId = 0;
  #openCalls = 0;
  #partial: Buffer[] = [];
  #partialBytes = 0;

  constructor(stream: Duplex, options: PeerOptions<Local, Remote>) {
    this.#stream = stream;
    this.#options = options;
    this.closed = new Promise((resolve) => this.#gone.signal.addEventListener("abort", () => resolve()));
    stream.on("data", (chunk: Buffer) => this.#read(chunk));
    stream.on("error", ignoreError(`talking to ${options.name}`));
    stream.on("end", () => this.close());
    stream.on("close", () => this.close());
    stream.resume();
    if (stream.destroyed || stream.readableEnded) this.close();
  }

  /** Rejects with the UserError that the handler threw, or with the code `peer-gone`. */
  async call<M extends keyof Remote & string>(
    method: M,
    params: v.InferInput<Remote[M]["params"]>,
    onProgress?: (text: string) => void,
  ): Promise<v.InferOutput<Remote[M]["result"]>> {
    if (this.#gone.signal.aborted) throw this.#goneError();
    const id = ++this.#lastId;
    const result = await new Promise((resolve, reject) => {
      this.#pending.set(id, { resolve, reject, onProgress });
      this.#send({ id, method, params });
    });
    const { result: schema } = this.#options.calls[method] as Remote[M];
    return validate(schema, result, invalid(`The response of ${this.#options.name} to ${method}`));
  }

  /** Sends what has been written, then ends the stream. */
  close(): void {
    if (this.#gone.signal.aborted) return;
    this.#gone.abort();
    for (const { reject } of this.#pending.values()) reject(this.#goneError());
    this.#pending.clear();
    if (!this.#stream.destroyed) this.#stream.end(() => this.#stream.destroy());
  }

  #goneError(): UserError {
    return new UserError(`Lost the connection to ${this.#options.name}.`, { code: "peer-gone" });
  }

  get #limit(): number {
    return this.#options.maxMessageBytes ?? DEFAULT_MAX_MESSAGE_BYTES;
  }

  #send(message: Message): void {
    if (this.#gone.signal.aborted) return;
    // A peer that makes calls and never reads the responses would otherwise fill our memory.
    if (this.#stream.writableLength > DEFAULT_MAX_MESSAGE_BYTES) this.#stream.destroy();
    else this.#stream.write(`${JSON.stringify(message)}\n`);
  }

  #read(chunk: Buffer): void {
    for (let start = 0; start < chunk.length && !this.#stream.destroyed && !this.#gone.signal.aborted; ) {
      const end = chunk.indexOf(NEWLINE, start);
      const piece = chunk.subarray(start, end < 0 ? undefined : end);
      this.#partial.push(piece);
      this.#partialBytes += piece.length;
      if (this.#partialBytes > this.#limit) this.#stream.destroy();
      else if (end >= 0) this.#receive();
      start += piece.length + 1;
    }
  }

  #receive(): void {
    const line = Buffer.concat(this.#partial).toString();
    this.#partial = [];
    this.#partialBytes = 0;
    let message: Message;
    try {
      message = v.parse(Message, JSON.parse(line));
    } catch {
      // The parser's own message may quote the line, which can hold a secret.
      logIgnored(`reading from ${this.#options.name}`, "It sent a malformed message.");
      this.#stream.destroy();
      return;
    }
    if (message.method === undefined) this.#settle(message);
    else void this.#respond(message.id, message.method, message.params);
  }

  #settle({ id, progress, error, result }: Message): void {
    const pending = this.#pending.get(id);
    if (progress !== undefined) {
      pending?.onProgress?.(progress);
      return;
    }
    this.#pending.delete(id);
    if (error) pending?.reject(new UserError(error.message, error));
    else pending?.resolve(result);
  }

  async #respond(id: number, method: string, params: unknown): Promise<void> {
    const { serves, handlers } = this.#options;
    this.#openCalls++;
    try {
      if (this.#openCalls > MAX_OPEN_CALLS) throw new UserError(`More than ${MAX_OPEN_CALLS} calls are open at once.`);
      const progress = (text: string): void => this.#send({ id, progress: text });
      const context = { signal: this.#gone.signal, progress };
      this.#send({ id, result: await dispatch(serves, handlers, { method, params }, context) });
    } catch (error) {
      this.#send({ id, error: { message: messageOf(error), hint: hintOf(error), code: codeOf(error) } });
    } finally {
      this.#openCalls--;
    }
  }
}

/** Validates a call and hands it to its handler. Throws the code `unknown-call` if `api` has no such method. */
export function dispatch<A extends Api>(
  api: A,
  handlers: Handlers<A>,
  { method, params }: Call,
  context: CallContext,
  makeError: ValidationErrorFactory = invalid(`The call ${method}`),
): unknown {
  if (!Object.hasOwn(api, method)) throw new UserError(`Unknown call "${method}".`, { code: "unknown-call" });
  const name = method as keyof A;
  return handlers[name](validate((api[name] as A[typeof name]).params, params, makeError), context);
}

function validate<S extends v.GenericSchema>(
  schema: S,
  value: unknown,
  makeError: ValidationErrorFactory,
): v.InferOutput<S> {
  const parsed = v.safeParse(schema, value);
  if (parsed.success) return parsed.output;
  throw makeError(v.getDotPath(parsed.issues[0]), parsed.issues[0].message);
}

function invalid(what: string): ValidationErrorFactory {
  return (path, why) =>
    new UserError(`${what} is invalid at ${path ?? "its top"}: ${why}`, { code: "invalid-message" });
}
