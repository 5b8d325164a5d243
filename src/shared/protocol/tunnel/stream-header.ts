// Each stream in a tunnel starts with a header that says what it is for: two bytes of length, then JSON. Some types of
// stream are then confirmed or refused by a reply in the same format.
import type { Duplex } from "node:stream";
import * as v from "valibot";
import { codeOf, type ErrorCode, isErrorCode, messageOf, UserError } from "../../util/errors.ts";
import { Grant } from "../gateway/grant.ts";
import { Port } from "./fields.ts";

const Host = v.pipe(v.string(), v.minLength(1), v.maxLength(253));

const Header = v.variant("type", [
  /** Carries the calls that messages.ts defines. There is no reply. */
  v.object({ type: v.literal("control") }),
  /**
   * Asks the agent for a TCP connection. Without `confirm` there is no reply, which saves a round trip, and a failure
   * resets the stream.
   */
  v.object({
    type: v.literal("dial"),
    host: Host,
    port: Port,
    confirm: v.optional(v.boolean()),
  }),
  /**
   * Asks an agent with the `udp` feature for a UDP flow. After the reply, the stream carries length-prefixed datagrams.
   */
  v.object({ type: v.literal("udp"), host: Host, port: Port }),
  /** Asks a laptop to connect to the local server of this route. The laptop replies. */
  v.object({ type: v.literal("route"), id: v.string() }),
  /** Sends a laptop the events of this tap, or the agent a router's copies (see protocol/traffic). No reply follows. */
  v.object({ type: v.literal("tap"), id: v.string() }),
  /**
   * Sent by a router to pass one caller's matching requests to the agent. `id` names the Service's port, and `client` is
   * the caller's address. The agent replies.
   */
  v.object({ type: v.literal("caller"), id: v.string(), client: v.pipe(v.string(), v.regex(/^[\w.:%-]{0,64}$/)) }),
  /** Asks a router to connect to the application behind this port of its pod. A failure resets the stream. */
  v.object({ type: v.literal("application"), port: Port }),
  /** Carries a laptop's whole tunnel from a relay to an agent, limited by this grant. There is no reply. */
  v.object({ type: v.literal("tunnel"), grant: Grant }),
  /**
   * Sent by a relay to have the agent check a preview link's token. If the reply admits the visitor and `connect` is
   * set, the stream then becomes a connection to the link's endpoint.
   */
  v.object({ type: v.literal("preview"), token: v.string(), connect: v.boolean() }),
]);
export type StreamHeader = v.InferOutput<typeof Header>;

const Reply = v.object({
  error: v.optional(v.object({ message: v.string(), code: v.optional(v.custom<ErrorCode>(isErrorCode)) })),
});

const MAX_HEADER_BYTES = 4096;
const MAX_REASON_CHARACTERS = 600;

export function writeStreamHeader(stream: Duplex, header: StreamHeader): void {
  stream.write(encode(header));
}

/**
 * Reads a stream's header, and leaves the bytes after it unread. Rejects with the code `stream-gone` if none is valid.
 */
export function readStreamHeader(stream: Duplex): Promise<StreamHeader> {
  return read(stream, Header);
}

export function confirmStream(stream: Duplex): void {
  stream.write(encode({}));
}

/** Writes a reply that says more than yes or no. */
export function writeStreamReply(stream: Duplex, reply: object): void {
  stream.write(encode(reply));
}

/** Reads what `writeStreamReply` wrote. Rejects as `readStreamHeader` does. */
export function readStreamReply<S extends v.GenericSchema>(stream: Duplex, schema: S): Promise<v.InferOutput<S>> {
  return read(stream, schema);
}

export function refuseStream(stream: Duplex, error: unknown): void {
  const message = messageOf(error).slice(0, MAX_REASON_CHARACTERS);
  stream.end(encode({ error: { message, code: codeOf(error) } }));
  stream.resume();
}

/**
 * Resolves when the other side confirms the stream. Rejects with the error that it sent, or with the code
 * `stream-gone`.
 */
export async function waitForConfirmation(stream: Duplex): Promise<void> {
  const { error } = await read(stream, Reply);
  if (!error) return;
  stream.destroy();
  throw new UserError(error.message, { code: error.code });
}

function encode(value: object): Buffer {
  const bytes = Buffer.from(`..${JSON.stringify(value)}`);
  bytes.writeUInt16BE(bytes.length - 2);
  return bytes;
}

async function read<S extends v.GenericSchema>(stream: Duplex, schema: S): Promise<v.InferOutput<S>> {
  try {
    const length = (await take(stream, 2)).readUInt16BE();
    if (length === 0 || length > MAX_HEADER_BYTES) throw new Error(`a header of ${length} bytes`);
    return v.parse(schema, JSON.parse((await take(stream, length)).toString()));
  } catch (cause) {
    stream.destroy();
    throw new UserError("The tunnel dropped the connection.", { code: "stream-gone", cause });
  }
}

function take(stream: Duplex, length: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const attempt = (): void => {
      const bytes: Buffer | null = stream.read(length);
      if (bytes === null && !stream.destroyed && !stream.readableEnded) return;
      stream.off("readable", attempt).off("end", attempt).off("close", attempt);
      if (bytes?.length === length) resolve(bytes);
      else reject(new Error("the stream ended early"));
    };
    stream.on("readable", attempt).on("end", attempt).on("close", attempt);
    attempt();
  });
}
