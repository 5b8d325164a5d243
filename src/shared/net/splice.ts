import { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { MuxStream } from "./multiplexer/stream.ts";
import { releaseCallbackFor } from "./read-buffers.ts";

/** From this size on, a chunk is likely to have more behind it. */
const BULK_BYTES = 8 << 10;
const MAX_BATCH_BYTES = 128 << 10;

/**
 * Joins two `allowHalfOpen` streams, with backpressure, and owns them from then on.
 * An end passes as a half-close; an error or a close before the end passes as a reset.
 * `endB` is for a caller who passes the end of `a` on in its own time.
 */
export function splice(a: Duplex, b: Duplex, endB = (): unknown => b.end()): void {
  forward(a, b, endB);
  forward(b, a, () => a.end());
}

/** Aborts a stream so that its peer sees a failure and not an end: RST for a TCP socket. Safe in any state. */
export function resetStream(stream: Duplex): void {
  if (stream.destroyed) return;
  // What was gathered for it is still sent, as far as it can be at once.
  stream.uncork();
  if (stream instanceof Socket && canSendReset(stream)) {
    try {
      stream.resetAndDestroy();
      return;
    } catch {
      // Unix sockets, pipes and TLS sockets have no RST.
    }
  }
  stream.destroy();
}

function canSendReset(socket: Socket): boolean {
  // While a shutdown is under way libuv refuses to reset, and Node then leaks the descriptor.
  const shuttingDown = socket.writableEnded && socket.writableLength === 0 && !socket.writableFinished;
  return !socket.pending && !shuttingDown;
}

function forward(from: Duplex, to: Duplex, end: () => void): void {
  const onClose = (): void => (from.readableEnded ? closeOnceFlushed(to) : resetStream(to));
  // Every error is followed by a close, which is what passes it on.
  from.on("error", () => {});
  if (from.destroyed) {
    onClose();
    return;
  }
  from.once("close", onClose);
  if (from.readableEnded) process.nextTick(end);
  else from.once("end", end);
  pump(from, to);
}

/**
 * Unlike `pipe`, this makes one write of the bulk that comes in one turn of the event loop, as a TLS carrier delivers it
 * in small pieces. Once `to` takes no more, the rest is dropped: a peer that reads only once it has written everything
 * would otherwise wait for ever.
 */
function pump(from: Duplex, to: Duplex): void {
  let gathering = false;
  const flush = (): void => {
    if (!gathering) return;
    gathering = false;
    to.uncork();
    holdBack();
  };
  const holdBack = (): void => {
    if (to.writableNeedDrain && to.writableLength > 0) from.pause();
  };
  const resume = (): void => void from.resume();
  to.on("drain", resume);
  from.on("data", (chunk: Buffer) => {
    if (!to.writable) return;
    if (!gathering && chunk.length >= BULK_BYTES) {
      gathering = true;
      to.cork();
      setImmediate(flush);
    }
    // Other streams may keep a chunk after they have called back.
    to.write(chunk, to instanceof MuxStream ? releaseCallbackFor(chunk) : undefined);
    if (!gathering) holdBack();
    else if (to.writableLength >= MAX_BATCH_BYTES) flush();
  });
  resume();
}

/** The other side said all it had to say before it went, so that is delivered. Nobody is left to hear a reply. */
function closeOnceFlushed(stream: Duplex): void {
  if (stream.writableFinished) {
    stream.destroy();
    return;
  }
  stream.once("finish", () => stream.destroy());
  stream.end();
  stream.resume();
}

const LINGER_MS = 5000;

/**
 * Closes a stream once all that was written is out. It reads on for a while, because closing over unread bytes
 * sends a reset, which can wipe out our last answer before the peer has read it.
 */
export function closeGracefully(stream: Duplex): void {
  if (stream.destroyed) return;
  const linger = (): void => {
    const timer = setTimeout(() => stream.destroy(), LINGER_MS).unref();
    stream.once("close", () => clearTimeout(timer));
  };
  if (stream.writableFinished) linger();
  else stream.once("finish", linger).end();
  stream.resume();
}
