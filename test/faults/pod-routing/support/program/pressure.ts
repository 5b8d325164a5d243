// Callers that try to make a router hold memory. Their connections stay open until this process ends.
import { once } from "node:events";
import { connect } from "node:net";
import { GIGABYTE, gigabyte } from "../../../../cluster/support/peer/gigabyte.ts";
import { beginGrpcCall, connectGrpc, type Entrance, type Headers } from "./client.ts";

const PADDING = "x".repeat(60_000);

/** Resolves to undefined if the connection fails, which is a fair way for a router to defend itself. */
async function open({ address, port }: Entrance) {
  const socket = connect({ host: address, port }).on("error", () => {});
  return once(socket, "connect").then(
    () => socket,
    () => undefined,
  );
}

function head(line: string, headers: Headers) {
  const fields = Object.entries({ host: "products", ...headers }).map(([name, value]) => `${name}: ${value}\r\n`);
  return `${line} HTTP/1.1\r\n${fields.join("")}`;
}

const PRESSURES = {
  async unreadDownload(entrance: Entrance, headers: Headers) {
    (await open(entrance))?.pause().write(`${head("GET /download", headers)}\r\n`);
  },
  async unreadUpload(entrance: Entrance, headers: Headers) {
    const socket = await open(entrance);
    socket?.write(`${head("PUT /upload", { ...headers, "content-length": `${GIGABYTE}` })}\r\n`);
    if (socket) gigabyte({ bytes: 0 }).pipe(socket);
  },
  async unfinishedHead(entrance: Entrance, headers: Headers) {
    const socket = await open(entrance);
    if (socket) await new Promise((resolve) => socket.write(head("GET /", { ...headers, padding: PADDING }), resolve));
  },
  /** One connection with many calls, whose responses it gives no room to arrive. */
  async unreadGrpcCalls(entrance: Entrance, headers: Headers) {
    const session = connectGrpc(entrance, { initialWindowSize: 0 });
    await once(session, "remoteSettings").catch(() => {});
    for (let count = 0; count < 100 && !session.destroyed && !session.closed; count++) {
      beginGrpcCall(session, headers, PADDING).on("error", () => {});
    }
  },
  /** Sends requests without waiting for the responses, and resolves when the last response has arrived. */
  async flood(entrance: Entrance, headers: Headers) {
    const socket = await open(entrance);
    if (!socket) return;
    const post = (more: Headers) =>
      `${head("POST /", { ...headers, ...more, "content-length": `${PADDING.length}` })}\r\n${PADDING}`;
    socket.resume().write(post({}).repeat(7) + post({ connection: "close" }));
    await new Promise((resolve) => socket.on("close", resolve));
  },
};

export type Pressure = keyof typeof PRESSURES;

export async function press(pressure: Pressure, connections: number, entrance: Entrance, headers: Headers) {
  await Promise.all(Array.from({ length: connections }, () => PRESSURES[pressure](entrance, headers)));
}
