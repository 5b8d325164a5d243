// A SOCKS5 server (RFC 1928). It supports the CONNECT command, without authentication.
import { type Socket, SocketAddress } from "node:net";
import { splice } from "../../shared/net/splice.ts";
import { codeOf } from "../../shared/util/errors.ts";
import { type DialTarget, isDialable } from "./dial.ts";

export const SOCKS_VERSION = 5;

const METHOD = { none: 0, unacceptable: 0xff };
const CONNECT = 1;
const ADDRESS = { ipv4: 1, name: 3, ipv6: 4 };
const REPLY = { succeeded: 0, failure: 1, badCommand: 7, badAddressType: 8 };
const REPLY_BY_CODE: Record<string, number> = { forbidden: 2, ENOTFOUND: 4, ECONNREFUSED: 5, ETIMEDOUT: 6 };

/** Serves one client, whose socket must be paused. Bytes that it sent right after its request reach the target too. */
export async function serveSocks(socket: Socket, open: DialTarget, onRequest: (socket: Socket) => void): Promise<void> {
  try {
    const methods = await readBytes(socket, (await readBytes(socket, 2)).readUInt8(1));
    if (!methods.includes(METHOD.none)) return refuse(socket, Buffer.from([SOCKS_VERSION, METHOD.unacceptable]));
    socket.write(Buffer.from([SOCKS_VERSION, METHOD.none]));

    const [version, command, , type] = await readBytes(socket, 4);
    const host = await readHost(socket, type);
    if (host === undefined) return refuse(socket, reply(REPLY.badAddressType));
    const port = (await readBytes(socket, 2)).readUInt16BE();
    if (command !== CONNECT) return refuse(socket, reply(REPLY.badCommand));
    if (version !== SOCKS_VERSION || !isDialable(host, port)) return refuse(socket, reply(REPLY.failure));
    onRequest(socket);

    const target = await open(host, port);
    socket.write(reply(REPLY.succeeded));
    splice(socket, target);
  } catch (error) {
    refuse(socket, reply(REPLY_BY_CODE[codeOf(error) ?? ""] ?? REPLY.failure));
  }
}

function reply(code: number): Buffer {
  return Buffer.from([SOCKS_VERSION, code, 0, ADDRESS.ipv4, 0, 0, 0, 0, 0, 0]);
}

function refuse(socket: Socket, response: Buffer): void {
  socket.resume().end(response, () => socket.destroy());
}

async function readHost(socket: Socket, type: number | undefined): Promise<string | undefined> {
  if (type === ADDRESS.ipv4) return (await readBytes(socket, 4)).join(".");
  if (type === ADDRESS.name)
    return (await readBytes(socket, (await readBytes(socket, 1)).readUInt8())).toString("latin1");
  if (type !== ADDRESS.ipv6) return undefined;
  const address = (await readBytes(socket, 16)).toString("hex").replace(/.{4}(?!$)/g, "$&:");
  return new SocketAddress({ address, family: "ipv6" }).address;
}

async function readBytes(socket: Socket, count: number): Promise<Buffer> {
  if (count === 0) return Buffer.alloc(0);
  return new Promise((resolve, reject) => {
    const finish = (bytes?: Buffer): void => {
      socket.off("readable", attempt).off("end", finish).off("close", hungUp);
      if (bytes?.length === count) resolve(bytes);
      else reject(new Error("The client hung up."));
    };
    const hungUp = (): void => finish();
    const attempt = (): void => {
      const bytes: Buffer | null = socket.read(count);
      if (bytes) finish(bytes);
      else if (socket.destroyed || socket.readableEnded) finish();
    };
    socket.on("readable", attempt).on("end", finish).on("close", hungUp);
    attempt();
  });
}
