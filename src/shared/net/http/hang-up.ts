import type { Duplex } from "node:stream";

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
