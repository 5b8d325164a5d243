import { once } from "node:events";
import http from "node:http";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";
import { atFileEnd } from "./file-end.ts";

/** Returns a set that collects every socket that the server accepts from now on. */
export function socketsOf(server) {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket.on("error", () => {})));
  return sockets;
}

/** Listens on a free port, and returns it. `when` schedules the closing of the server and its connections. */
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

/** Starts a stand-in for a developer's local server, which responds to every request with `text`. */
export function localServer(text = "laptop", host = undefined) {
  const server = http.createServer((_, response) => response.end(text));
  return listen(server, { host, when: atFileEnd });
}

/**
 * Returns a port that refuses connections until the test file ends. The system may give a port that was merely closed
 * to the next listener that asks for any port. One connection stays open on this port to prevent that.
 */
export async function refusingPort() {
  const server = createServer();
  const port = await listen(server, { when: atFileEnd });
  const [, client] = await Promise.all([once(server, "connection"), dial(port)]);
  client.on("error", () => {});
  atFileEnd(() => void client.destroy());
  server.close();
  return port;
}

/** Returns a free port for a server that cannot choose its own. Listen on it at once, as nothing reserves it. */
export async function freePort() {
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
