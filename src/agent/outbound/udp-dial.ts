import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { isIPv6 } from "node:net";
import type { Duplex } from "node:stream";
import { readDatagrams, sendDatagram } from "../../shared/net/datagrams.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";
import type { SocketAddress } from "../context.ts";

/** Longer than the laptop's own idle limit, so that it ends only the flows that a laptop failed to close. */
const IDLE_MS = 120_000;

/** The callback for sending a datagram. Without one, a failed send would be an error of the whole socket. */
export function logSendError(error: Error | null): void {
  if (error) logIgnored("sending a UDP datagram", error);
}

/** Opens a connected UDP socket, which receives datagrams only from that address. */
export async function dialUdp({ address, port }: SocketAddress): Promise<Socket> {
  const socket = createSocket(isIPv6(address) ? "udp6" : "udp4");
  try {
    socket.connect(port, address);
    await once(socket, "connect");
    return socket;
  } catch (error) {
    socket.close();
    throw error;
  }
}

/**
 * Passes datagrams both ways between a tunnel stream and a socket, and closes both when either fails or they are idle.
 */
export function spliceUdp(stream: Duplex, socket: Socket): void {
  if (stream.destroyed) {
    socket.close();
    return;
  }
  const end = (): void => void stream.destroy();
  const fail = (error: Error): void => {
    logIgnored("passing on a laptop's UDP flow", error);
    end();
  };
  const idle = setTimeout(end, IDLE_MS).unref();
  stream.on("error", fail).on("end", end);
  stream.once("close", () => {
    clearTimeout(idle);
    socket.close();
  });
  // An error most likely means that the port is closed. The laptop's next datagram starts a new flow, which may reach
  // another pod.
  socket.on("error", fail);
  socket.on("message", (datagram) => {
    idle.refresh();
    sendDatagram(stream, datagram);
  });
  readDatagrams(stream, (datagram) => {
    idle.refresh();
    if (!stream.destroyed) socket.send(datagram, logSendError);
  });
}
