import { once } from "node:events";
import http from "node:http";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";
import { atFileEnd } from "./file-end.ts";

/** Every socket that the server accepts from now on. */
export function socketsOf(server) {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket.on("error", () => {})));
  return sockets;
}

/** Listens on a free port, and returns it. The server and its connections end with the test, or else `when` says. */
export async function listen(server, { host = "127.0.0.1", when = onTestFinished } = {}) {
  const sockets = socketsOf(server);
  await once(server.listen(0, host), "listening");
  when(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}

export const tcpServer = (serve) => listen(createServer({ allowHalfOpen: true, noDelay: true }, serve));

/** A developer's server, which answers every request with `text`. */
export function localServer(text = "laptop", host = undefined) {
  const server = http.createServer((_, response) => response.end(text));
  return listen(server, { host, when: atFileEnd });
}

export async function closedPort() {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export async function dial(port) {
  const socket = connect({ port, host: "127.0.0.1", allowHalfOpen: true, noDelay: true });
  await once(socket, "connect");
  return socket;
}
