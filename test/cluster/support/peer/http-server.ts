import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { pipeline } from "node:stream";
import { text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import { WebSocketServer } from "ws";
import { GIGABYTE, gigabyte } from "./gigabyte.ts";
import { request as callUpstream } from "./http-client.ts";

const PASSED_ON = ["x-devtunnel-key", "baggage", "tracestate"];

/** The long transfers that this server has seen, by the `id` in their query. */
const transfers = new Map<string, { bytes: number; cancelled: boolean; resume(): void }>();
let keepAlive = true;

export function endKeepAlive() {
  keepAlive = false;
}

function track(id: string, request: IncomingMessage, response: ServerResponse) {
  const transfer = {
    bytes: 0,
    cancelled: false,
    resume: () => request.on("data", (chunk) => (transfer.bytes += chunk.length)),
  };
  response.on("close", () => (transfer.cancelled = !response.writableFinished));
  transfers.set(id, transfer);
  return transfer;
}

async function respond(name: string, request: IncomingMessage, response: ServerResponse) {
  const { pathname, searchParams } = new URL(request.url ?? "/", "http://peer");
  const id = searchParams.get("id") ?? "";
  const reply = (fields: object) => response.end(JSON.stringify({ by: name, ...fields }));
  if (!keepAlive) response.setHeader("connection", "close");

  switch (pathname) {
    case "/next": {
      const headers = Object.fromEntries(Object.entries(request.headers).filter(([key]) => PASSED_ON.includes(key)));
      return reply({ next: (await callUpstream(`http://${searchParams.get("host")}/`, { headers })).by });
    }
    case "/from":
      return reply({ from: request.socket.remoteAddress });
    case "/reset":
      return request.socket.resetAndDestroy();
    case "/later":
      await delay(2000);
      return reply({ padding: "x".repeat(1 << 20), last: true });
    case "/events": {
      track(id, request, response);
      response.writeHead(200, { "content-type": "text/event-stream" });
      let count = 0;
      const ticker = setInterval(() => response.write(`data: ${name} ${++count}\n\n`), 50);
      return response.on("close", () => clearInterval(ticker));
    }
    case "/download":
      response.writeHead(200, { "content-length": GIGABYTE });
      return pipeline(gigabyte(track(id, request, response)), response, () => {});
    case "/upload":
      // Reads nothing until it is told to.
      return track(id, request, response);
    case "/resume":
      transfers.get(id)?.resume();
      return reply({});
    case "/transfer":
      return reply({ transfer: transfers.get(id) });
    default:
      return reply({ method: request.method, url: request.url, headers: request.headers, body: await text(request) });
  }
}

export function httpServer(name: string) {
  const server = createServer({ keepAliveTimeout: 60_000, requestTimeout: 0 }, (request, response) => {
    respond(name, request, response).catch((error) => response.writeHead(500).end(String(error)));
  });
  new WebSocketServer({ server }).on("connection", (socket) => {
    socket.on("message", (message) => socket.send(`${name} ${message}`)).on("error", () => {});
  });
  // Otherwise Node drops a request whose client has shut its write side.
  return Object.assign(server, { httpAllowHalfOpen: true });
}
