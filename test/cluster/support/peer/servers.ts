import { createSocket } from "node:dgram";
import { once } from "node:events";
import * as http2 from "node:http2";
import { type AddressInfo, createServer, type Server } from "node:net";
import { createInterface } from "node:readline";
import { serveGrpc } from "./grpc-server.ts";
import { httpServer } from "./http-server.ts";
import type { POD_PORTS } from "./ports.ts";

/**
 * Speaks first, as a mail or database server does, then echoes each line with its name. `reset` and `later` are
 * commands.
 */
function linesServer(name: string) {
  return createServer({ allowHalfOpen: true }, (socket) => {
    let later = false;
    socket.write(`${name} ready\n`);
    const lines = createInterface(socket).on("error", () => socket.destroy());
    socket.on("error", () => {});
    lines.on("line", (line) => {
      if (line === "reset") socket.resetAndDestroy();
      else if (line === "later") later = true;
      else socket.write(`${name} ${line}\n`);
    });
    lines.on("close", () => {
      if (later) setTimeout(() => socket.end(`${"x".repeat(1 << 20)}\n${name} done\n`), 2000);
      else socket.end();
    });
  });
}

function h2Server(name: string) {
  return http2.createServer((request, response) => {
    response.end(JSON.stringify({ by: name, url: request.url, headers: request.headers }));
  });
}

function serveUdp(name: string, host: string, port: number) {
  const socket = createSocket("udp4", (message, from) => socket.send(`${name} ${message}`, from.port, from.address));
  socket.bind(port, host);
}

/** Starts one server for each protocol, and returns their addresses. Every response includes `name`. */
export async function serve(name: string, { host = "127.0.0.1", ports = {} as Partial<typeof POD_PORTS> } = {}) {
  const listen = async (server: Server, port = 0) => {
    await once(server.listen(port, host), "listening");
    return `localhost:${(server.address() as AddressInfo).port}`;
  };
  serveUdp(name, host, ports.udp ?? 0);
  return {
    grpc: `localhost:${await serveGrpc(name, `${host}:${ports.grpc ?? 0}`)}`,
    h2: await listen(h2Server(name), ports.h2),
    lines: await listen(linesServer(name), ports.lines),
    // Last, since a pod counts as ready once this one listens.
    http: await listen(httpServer(name), ports.http),
  };
}
