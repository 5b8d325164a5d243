// Carries UDP datagrams over a byte stream of the tunnel. Each datagram is sent as a two-byte length and its bytes.

import type { Duplex } from "node:stream";

export const UDP_FEATURE = "udp";

/** Once a flow has this many bytes queued, further datagrams are dropped, as a congested router would drop them. */
const MAX_QUEUED_BYTES = 1 << 20;

export function sendDatagram(stream: Duplex, datagram: Buffer): void {
  if (!stream.writable || stream.writableLength > MAX_QUEUED_BYTES) return;
  const framed = Buffer.allocUnsafe(2 + datagram.length);
  datagram.copy(framed, framed.writeUInt16BE(datagram.length));
  stream.write(framed);
}

export function readDatagrams(stream: Duplex, onDatagram: (datagram: Buffer) => void): void {
  let rest: Buffer = Buffer.alloc(0);
  stream.on("data", (chunk: Buffer) => {
    rest = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
    while (rest.length >= 2 && rest.length >= 2 + rest.readUInt16BE()) {
      const end = 2 + rest.readUInt16BE();
      onDatagram(rest.subarray(2, end));
      rest = rest.subarray(end);
    }
  });
  stream.resume();
}
