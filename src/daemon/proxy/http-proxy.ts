import { createServer, type IncomingMessage, request, type Server, type ServerResponse, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { resetStream, splice } from "../../shared/net/splice.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { serveAutoConfig } from "./auto-config.ts";
import { type DialTarget, isDialable } from "./dial.ts";

const MAX_HEADER_BYTES = 64 << 10;
const IDLE_MS = 60_000;
const STATUS_BY_CODE: Record<string, number> = { "bad-request": 400, forbidden: 403, ETIMEDOUT: 504 };
const FOR_THE_PROXY = ["host", "proxy-connection", "proxy-authorization"];
const HOP_BY_HOP = ["connection", "keep-alive", "te", "upgrade"];
/** Node frames the next hop by these, so a `Connection` header cannot take them away. */
const FRAMING = ["content-length", "transfer-encoding"];

interface Destination {
  host: string;
  port: number;
  authority: string;
  path: string;
}

/** A server to hand connections to. Each request is dialled on its own, so a kept-alive client may change host. */
export function createHttpProxy(
  open: DialTarget,
  onRequest: (socket: Socket) => void,
  autoConfig?: () => string,
): Server {
  const server = createServer({ maxHeaderSize: MAX_HEADER_BYTES, requestTimeout: 0, keepAliveTimeout: IDLE_MS });
  // Without it, Node drops the request of a client that has shut its write side.
  Object.assign(server, { httpAllowHalfOpen: true });
  server.maxHeadersCount = 0;
  server.on("request", (incoming, response) => {
    onRequest(incoming.socket);
    if (autoConfig && serveAutoConfig(incoming, response, autoConfig)) return;
    forward(incoming, response, open).catch((error: unknown) => fail(response, error));
  });
  for (const event of ["connect", "upgrade"]) {
    server.on(event, (incoming: IncomingMessage, socket: Socket, head: Buffer) => {
      onRequest(socket);
      if (head.length > 0) socket.unshift(head);
      tunnel(incoming, socket, open).catch((error: unknown) => refuse(socket, error));
    });
  }
  return server;
}

/** A web page can make a browser send only a path, never a whole URL or CONNECT, so it gets no further than this. */
function destinationOf({ method, url = "" }: IncomingMessage): Destination {
  const form = method === "CONNECT" ? /^([^/?#@]+:\d+)()$/ : /^(?:http|ws):\/\/(?:[^/?#]*@)?([^/?#]+)([^#]*)/i;
  const [, authority = "", rest = ""] = form.exec(url) ?? [];
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]+))(?::(\d*))?$/.exec(authority) ?? [];
  const destination = { host: bracketed ?? plain ?? "", port: Number(port || 80), authority };
  if (isDialable(destination.host, destination.port)) return { ...destination, path: rest.replace(/^\/?/, "/") };
  throw new UserError("This is a proxy: it takes CONNECT, or a request for a whole http:// URL.", {
    code: "bad-request",
  });
}

async function tunnel(incoming: IncomingMessage, socket: Socket, open: DialTarget): Promise<void> {
  const { host, port, authority, path } = destinationOf(incoming);
  const target = await open(host, port);
  if (incoming.method === "CONNECT") {
    socket.write("HTTP/1.1 200 Connection established\r\n\r\n");
  } else {
    const headers = [["Host", authority], ...without(incoming.rawHeaders, FOR_THE_PROXY)];
    const lines = [`${incoming.method} ${path} HTTP/1.1`, ...headers.map((header) => header.join(": "))];
    target.write(`${lines.join("\r\n")}\r\n\r\n`, "latin1");
  }
  splice(socket, target);
}

async function forward(incoming: IncomingMessage, response: ServerResponse, open: DialTarget): Promise<void> {
  const { host, port, authority, path } = destinationOf(incoming);
  const target = await open(host, port);
  target.on("error", () => {});
  if (incoming.socket.destroyed) return resetStream(target);
  const release = (): void => void (response.writableFinished ? target.destroy() : resetStream(target));
  response.on("close", release);

  const headers = [["Host", authority], ...endToEnd(incoming, FOR_THE_PROXY), ["Connection", "close"]].flat();
  const outgoing = request({
    method: incoming.method,
    path,
    headers,
    maxHeaderSize: MAX_HEADER_BYTES,
    createConnection: (): Duplex => target,
  });
  outgoing.maxHeadersCount = 0;
  outgoing.on("error", (error) => fail(response, error));
  outgoing.on("response", (answer) => {
    try {
      response.sendDate = false;
      // Node chunks the answer again for a client that can take it.
      response.writeHead(
        answer.statusCode ?? 502,
        answer.statusMessage,
        endToEnd(answer, ["transfer-encoding"]).flat(),
      );
    } catch (error) {
      return fail(response, error);
    }
    response.flushHeaders();
    answer.on("error", () => response.destroy());
    relayBody(answer, response);
  });
  relayBody(incoming, outgoing);
}

function relayBody(from: IncomingMessage, to: ServerResponse | ReturnType<typeof request>): void {
  from.on("end", () => to.addTrailers(without(from.rawTrailers, [])));
  from.pipe(to);
}

function endToEnd({ headers, rawHeaders }: IncomingMessage, others: string[]): [string, string][] {
  const listed = (headers.connection ?? "").split(",").map((name) => name.trim().toLowerCase());
  return without(rawHeaders, [...HOP_BY_HOP, ...others, ...listed.filter((name) => !FRAMING.includes(name))]);
}

function without(raw: string[], names: string[]): [string, string][] {
  return raw.flatMap((name, index): [string, string][] =>
    index % 2 === 0 && !names.includes(name.toLowerCase()) ? [[name, raw[index + 1] ?? ""]] : [],
  );
}

function refusalOf(error: unknown): { status: number; body: string; headers: Record<string, string | number> } {
  const body = `devtunnel: ${messageOf(error)}\n`;
  const headers = { "Content-Type": "text/plain; charset=utf-8", "Content-Length": Buffer.byteLength(body) };
  return { status: STATUS_BY_CODE[codeOf(error) ?? ""] ?? 502, body, headers };
}

function fail(response: ServerResponse, error: unknown): void {
  const { status, body, headers } = refusalOf(error);
  if (!response.headersSent) response.writeHead(status, STATUS_CODES[status], headers).end(body);
}

function refuse(socket: Socket, error: unknown): void {
  const { status, body, headers } = refusalOf(error);
  const lines = Object.entries({ ...headers, Connection: "close" }).map(([name, value]) => `${name}: ${value}\r\n`);
  socket
    .resume()
    .end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines.join("")}\r\n${body}`, () => socket.destroy());
}
