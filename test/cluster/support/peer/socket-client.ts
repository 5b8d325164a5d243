import { createSocket } from "node:dgram";
import { once } from "node:events";
import type { Socket } from "node:net";
import { createInterface } from "node:readline";
import { dial } from "./dial.ts";

const conversations: { socket: Socket; lines: AsyncIterator<string> }[] = [];

/** Sends `message`, shuts the write side, and returns all that comes back. */
export async function exchange(target: string, message: string) {
  const socket = await dial(target);
  socket.setTimeout(20_000, () => socket.destroy(new Error("no response")));
  // The SOCKS library emits what came with the proxy's reply as a "data" event, which an iterator would miss.
  const chunks: Buffer[] = [];
  socket.on("data", (chunk: Buffer) => chunks.push(chunk));
  await once(socket.end(message), "end");
  return Buffer.concat(chunks).toString();
}

async function nextLine(lines: AsyncIterator<string>) {
  const { done, value } = await lines.next();
  if (done) throw new Error("closed without a response");
  return value;
}

/** Opens a connection to a lines server and waits for its greeting, having sent nothing. */
export async function openLines(target: string) {
  const socket = await dial(target);
  const lines = createInterface(socket)[Symbol.asyncIterator]();
  socket.on("error", () => {});
  return { greeting: await nextLine(lines), id: conversations.push({ socket, lines }) - 1 };
}

export function say(id: number, line: string) {
  const { socket, lines } = conversations[id];
  socket.write(`${line}\n`);
  return nextLine(lines);
}

export async function datagram(host: string, port: number, message: string) {
  const socket = createSocket("udp4");
  try {
    socket.send(message, port, host);
    const [response] = await once(socket, "message", { signal: AbortSignal.timeout(5000) });
    return String(response);
  } finally {
    socket.close();
  }
}
