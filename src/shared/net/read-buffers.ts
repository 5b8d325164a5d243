import { connect, type Socket, type TcpNetConnectOpts } from "node:net";

const READ_BYTES = 256 << 10;
/** A smaller chunk would pin too much of a whole buffer, while its stream is stalled. */
const MIN_POOLED_BYTES = READ_BYTES / 4;
const MAX_SPARE_BUFFERS = 8;

const scratch = Buffer.allocUnsafeSlow(READ_BYTES);
const spare: Buffer[] = [];
const pooledBufferOf = new WeakMap<Buffer, Buffer>();

/**
 * A socket to `splice` with a stream of the tunnel. Node reads 64 KiB at a time, each into new memory, and collecting that costs more than all
 * else that a relay does. This reads more at once, into buffers that are used again.
 */
export function connectWithPooledBuffers(options: TcpNetConnectOpts): Socket {
  const callback = (bytes: number): boolean => socket.push(copyOf(scratch.subarray(0, bytes)));
  const socket: Socket = connect({ ...options, onread: { buffer: scratch, callback } });
  return socket;
}

/** For a chunk of such a socket, what to call once nothing refers to it any more. Not calling it does no harm. */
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
