import type { Duplex } from "node:stream";
import * as v from "valibot";
import { codeOf, type ErrorCode, isErrorCode, messageOf, UserError } from "../../util/errors.ts";
import { Grant } from "../gateway/grant.ts";

// Each stream opens with a header that says what it is for: two bytes of length, then JSON. Replies look the same.

const Host = v.pipe(v.string(), v.minLength(1), v.maxLength(253));
const Port = v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535));

const Header = v.variant("type", [
  /** Carries the calls of messages.ts. No reply. */
  v.object({ type: v.literal("control") }),
  /** To the agent: connect to this. Without `confirm` there is no reply, a failure resets, and no round trip is lost. */
  v.object({
    type: v.literal("dial"),
    host: Host,
    port: Port,
    confirm: v.optional(v.boolean()),
  }),
  /** To an agent with the feature `udp`: reply, and then pass on the datagrams of datagrams.ts. */
  v.object({ type: v.literal("udp"), host: Host, port: Port }),
  /** To a laptop: connect to this route's local server, and reply. */
  v.object({ type: v.literal("route"), id: v.string() }),
  /** To a laptop: the events of this tap, as in tap-events.ts. No reply. */
  v.object({ type: v.literal("tap"), id: v.string() }),
  /** From a relay to an agent: a laptop's whole tunnel, under this grant. No reply. */
  v.object({ type: v.literal("tunnel"), grant: Grant }),
  /** From a relay to an agent: judge a preview link. After an admission and with `connect`, the endpoint's bytes follow. */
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

/** Leaves the bytes after the header unread. Rejects, with the code `stream-gone`, if no valid header comes. */
export function readStreamHeader(stream: Duplex): Promise<StreamHeader> {
  return read(stream, Header);
}

export function confirmStream(stream: Duplex): void {
  stream.write(encode({}));
}

/** For a kind of stream whose reply says more than yes or no. */
export function writeStreamReply(stream: Duplex, reply: object): void {
  stream.write(encode(reply));
}

/** Rejects as `readHeader` does. */
export function readStreamReply<S extends v.GenericSchema>(stream: Duplex, schema: S): Promise<v.InferOutput<S>> {
  return read(stream, schema);
}

export function refuseStream(stream: Duplex, error: unknown): void {
  const message = messageOf(error).slice(0, MAX_REASON_CHARACTERS);
  stream.end(encode({ error: { message, code: codeOf(error) } }));
  stream.resume();
}

/** Resolves when the other side confirms. Rejects with the error it refused with, or with the code `stream-gone`. */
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
