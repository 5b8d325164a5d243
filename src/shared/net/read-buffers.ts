import { connect, type Socket, type TcpNetConnectOpts } from "node:net";

const READ_BYTES = 256 << 10;
/** A smaller chunk is copied instead. It would keep a mostly empty pool buffer alive while its stream is stalled. */
const MIN_POOLED_BYTES = READ_BYTES / 4;
const MAX_SPARE_BUFFERS = 8;

const scratch = Buffer.allocUnsafeSlow(READ_BYTES);
const spare: Buffer[] = [];
const pooledBufferOf = new WeakMap<Buffer, Buffer>();

/**
 * Connects a socket that will be spliced with a stream of the tunnel. Node normally reads 64 KiB at a time into newly
 * allocated memory, and collecting that garbage costs more than everything else in relaying. This socket reads more at
 * once, into buffers that are reused.
 */
export function connectWithPooledBuffers(options: TcpNetConnectOpts): Socket {
  const callback = (bytes: number): boolean => socket.push(copyOf(scratch.subarray(0, bytes)));
  const socket: Socket = connect({ ...options, onread: { buffer: scratch, callback } });
  return socket;
}

/**
 * Returns a callback that gives a chunk's buffer back to the pool, or undefined if the chunk is not from the pool. Call
 * it once nothing refers to the chunk. Never calling it does no harm.
 */
export function releaseCallbackFor(chunk: Buffer): (() => void) | undefined {
  const buffer = pooledBufferOf.get(chunk);
  return buffer && (() => void (spare.length < MAX_SPARE_BUFFERS && spare.push(buffer)));
}

function copyOf(bytes: Buffer): Buffer {
  if (bytes.length < MIN_POOLED_BYTES) return Buffer.from(bytes);
  const buffer = spare.pop() ?? Buffer.allocUnsafeSlow(READ_BYTES);
  const chunk = buffer.subarray(0, bytes.copy(buffer));
  pooledBufferOf.set(chunk, buffer);
  return chunk;
}
