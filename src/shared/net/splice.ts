// Joins and closes byte streams, so that each peer sees the same half-close or reset as on a direct TCP connection. The
// files beside this one hold the other socket-level tools that the programs share. None of them knows about Kubernetes.

import { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { ignoreError, logIgnored } from "../util/debug-log.ts";
import { releaseCallbackFor } from "./read-buffers.ts";

const ignoreStreamError = ignoreError("relaying between two streams");

/**
 * Marks a stream that has finished with a chunk by the time it calls the write callback, so that the chunk's buffer
 * can be reused. Other streams, such as a PassThrough, may keep a chunk for longer.
 */
export const COPIES_WRITES = Symbol("copies writes");

/** From this size on, a chunk is likely to have more behind it. */
const BULK_BYTES = 8 << 10;
const MAX_BATCH_BYTES = 128 << 10;

/**
 * Joins two `allowHalfOpen` streams, with backpressure, and takes ownership of them. An end is forwarded as a
 * half-close. An error, or a close before the end, is forwarded as a reset. `endB` runs when `a` ends, and lets the
 * caller delay ending `b`.
 */
export function splice(a: Duplex, b: Duplex, endB = (): unknown => b.end()): void {
  forward(a, b, endB);
  forward(b, a, () => a.end());
}

/**
 * Aborts a stream so that its peer sees a failure instead of an end. A TCP socket sends RST. This is safe in any state.
 */
export function resetStream(stream: Duplex): void {
  if (stream.destroyed) return;
  // Corked data is still sent, as far as that is possible without waiting.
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

/** Makes a handler for incoming streams. If `serve` fails, the error is logged as `activity`, and the stream is reset. */
export function resetOnFailure(activity: string, serve: (stream: Duplex) => Promise<void>): (stream: Duplex) => void {
  return (stream) =>
    void serve(stream).catch((error: unknown) => {
      logIgnored(activity, error);
      resetStream(stream);
    });
}

function canSendReset(socket: Socket): boolean {
  // While a shutdown is under way libuv refuses to reset, and Node then leaks the descriptor.
  const shuttingDown = socket.writableEnded && socket.writableLength === 0 && !socket.writableFinished;
  return !socket.pending && !shuttingDown;
}

function forward(from: Duplex, to: Duplex, end: () => void): void {
  const onClose = (): void => (from.readableEnded ? closeOnceFlushed(to) : resetStream(to));
  // Every error is followed by a "close" event, and that listener forwards the failure.
  from.on("error", ignoreStreamError);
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
 * Copies `from` to `to`. Unlike `pipe`, it combines the bulk data of one turn of the event loop into one write, because
 * a TLS transport delivers it in small pieces. Once `to` is no longer writable, the rest is read and dropped. Otherwise
 * a peer that reads only after it has written everything would wait for ever.
 */
function pump(from: Duplex, to: Duplex): void {
  const canReuseChunks = COPIES_WRITES in to;
  let corked = false;
  const flush = (): void => {
    if (!corked) return;
    corked = false;
    to.uncork();
    applyBackpressure();
  };
  const applyBackpressure = (): void => {
    if (to.writableNeedDrain && to.writableLength > 0) from.pause();
  };
  const resume = (): void => void from.resume();
  to.on("drain", resume);
  from.on("data", (chunk: Buffer) => {
    if (!to.writable) return;
    if (!corked && chunk.length >= BULK_BYTES) {
      corked = true;
      to.cork();
      setImmediate(flush);
    }
    to.write(chunk, canReuseChunks ? releaseCallbackFor(chunk) : undefined);
    if (!corked) applyBackpressure();
    else if (to.writableLength >= MAX_BATCH_BYTES) flush();
  });
  resume();
}

/**
 * Delivers what the other side sent before it closed, and then destroys the stream, as nobody is left to read a reply.
 */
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
 * Closes a stream once everything written to it has been sent. It keeps reading for a while, because closing a socket
 * with unread bytes sends a reset, which can discard our last response before the peer has read it.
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
