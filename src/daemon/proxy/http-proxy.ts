import { createServer, type IncomingMessage, request, type Server, type ServerResponse, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { resetStream, splice } from "../../shared/net/splice.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { serveAutoConfig } from "./auto-config.ts";
import { type DialTarget, isDialable } from "./dial.ts";

const MAX_HEADER_BYTES = 64 << 10;
const IDLE_MS = 60_000;
const STATUS_BY_CODE: Record<string, number> = { "bad-request": 400, forbidden: 403, ETIMEDOUT: 504 };
const PROXY_HEADERS = ["host", "proxy-connection", "proxy-authorization"];
const HOP_BY_HOP = ["connection", "keep-alive", "te", "upgrade"];
/** Node needs these headers to frame the forwarded message, so they stay even if a `Connection` header lists them. */
const FRAMING = ["content-length", "transfer-encoding"];

const ignoreUpstreamError = ignoreError("forwarding a request for the HTTP proxy");

interface Destination {
  host: string;
  port: number;
  authority: string;
  path: string;
}

/**
 * Creates an HTTP proxy that does not listen itself: the caller hands it connections. Each request gets its own
 * upstream connection, so a kept-alive client may send requests to different hosts.
 */
export function createHttpProxy(
  open: DialTarget,
  onRequest: (socket: Socket) => void,
  autoConfig?: () => string,
): Server {
  const server = createServer({ maxHeaderSize: MAX_HEADER_BYTES, requestTimeout: 0, keepAliveTimeout: IDLE_MS });
  // Without this setting, Node drops the request of a client that has half-closed its connection.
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

/**
 * Reads the destination from a CONNECT or an absolute URL. A web page can make a browser send neither of those, so it
 * cannot use the proxy to reach the cluster.
 */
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
    const headers = [["Host", authority], ...without(incoming.rawHeaders, PROXY_HEADERS)];
    const lines = [`${incoming.method} ${path} HTTP/1.1`, ...headers.map((header) => header.join(": "))];
    target.write(`${lines.join("\r\n")}\r\n\r\n`, "latin1");
  }
  splice(socket, target);
}

async function forward(incoming: IncomingMessage, response: ServerResponse, open: DialTarget): Promise<void> {
  const { host, port, authority, path } = destinationOf(incoming);
  const target = await open(host, port);
  target.on("error", ignoreUpstreamError);
  if (incoming.socket.destroyed) return resetStream(target);
  const release = (): void => void (response.writableFinished ? target.destroy() : resetStream(target));
  response.on("close", release);

  const headers = [["Host", authority], ...endToEnd(incoming, PROXY_HEADERS), ["Connection", "close"]].flat();
  const outgoing = request({
    method: incoming.method,
    path,
    headers,
    maxHeaderSize: MAX_HEADER_BYTES,
    createConnection: (): Duplex => target,
  });
  outgoing.maxHeadersCount = 0;
  outgoing.on("error", (error) => fail(response, error));
  outgoing.on("response", (upstream) => {
    try {
      response.sendDate = false;
      // Transfer-Encoding is dropped, because Node chunks the response again if the client supports that.
      response.writeHead(
        upstream.statusCode ?? 502,
        upstream.statusMessage,
        endToEnd(upstream, ["transfer-encoding"]).flat(),
      );
    } catch (error) {
      return fail(response, error);
    }
    response.flushHeaders();
    upstream.on("error", () => response.destroy());
    relayBody(upstream, response);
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

function errorResponseFor(error: unknown): { status: number; body: string; headers: Record<string, string | number> } {
  const body = `devtunnel: ${messageOf(error)}\n`;
  const headers = { "Content-Type": "text/plain; charset=utf-8", "Content-Length": Buffer.byteLength(body) };
  return { status: STATUS_BY_CODE[codeOf(error) ?? ""] ?? 502, body, headers };
}

function fail(response: ServerResponse, error: unknown): void {
  const { status, body, headers } = errorResponseFor(error);
  if (!response.headersSent) response.writeHead(status, STATUS_CODES[status], headers).end(body);
}

function refuse(socket: Socket, error: unknown): void {
  const { status, body, headers } = errorResponseFor(error);
  const lines = Object.entries({ ...headers, Connection: "close" }).map(([name, value]) => `${name}: ${value}\r\n`);
  socket
    .resume()
    .end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines.join("")}\r\n${body}`, () => socket.destroy());
}
