import type { Writable } from "node:stream";

const MIN_REUSE_BYTES = 16 << 10;
const SPARE_BYTES = 640 << 10;

/** A new buffer for each large write would keep the garbage collector busy. One that is being sent is not here. */
let spare: Buffer | undefined;

/** Sends `parts` in one write. That fails only on a socket that is closing, whose close event tells why. */
export function sendJoined(socket: Writable, parts: Buffer[], done?: () => void): void {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  if (length < MIN_REUSE_BYTES || length > SPARE_BYTES) {
    socket.write(Buffer.concat(parts, length), () => done?.());
    return;
  }
  const buffer = spare ?? Buffer.allocUnsafeSlow(SPARE_BYTES);
  spare = undefined;
  let at = 0;
  for (const part of parts) at += part.copy(buffer, at);
  socket.write(buffer.subarray(0, length), (error) => {
    if (!error) spare = buffer;
    done?.();
  });
}
