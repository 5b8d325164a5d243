import http, { type ClientRequest, type IncomingMessage, type ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { groupHeaders, type HeaderPair } from "../../net/http/headers.ts";
import { closeGracefully, splice } from "../../net/splice.ts";
import { formatResponseHead, remoteAddressOf } from "../listener.ts";
import { errorPageFor } from "./error-page.ts";
import { headersForApp, headersForBrowser, originForm, requestTargetForApp } from "./headers.ts";
import { type Admission, type Denial, denied } from "./verdict.ts";

// One request of a visitor, on a stream of its own. No byte follows it there unless the app has switched to
// WebSocket, so a visitor cannot slip in a second request that was not rewritten.

interface Admitted {
  admission: Admission;
  stream: Duplex;
}

const WEB_SOCKET: HeaderPair[] = [
  ["connection", "Upgrade"],
  ["upgrade", "websocket"],
];
const MAX_ANSWER_HEADER_BYTES = 64 << 10;
const UNREACHABLE = denied("unreachable").denial;

export function proxyRequest(request: IncomingMessage, response: ServerResponse, admitted: Admitted): void {
  const { admission, stream } = admitted;
  if (request.socket.destroyed) return void stream.destroy();
  const leave = (): void => void stream.destroy();
  // A pipelined request's response hears nothing of its connection's end.
  request.socket.once("close", leave);
  response.once("close", () => {
    request.socket.off("close", leave);
    if (response.writableFinished) closeGracefully(stream);
    else leave();
  });
  const onward = ask(request, admitted, [...framingOf(request), ["connection", "close"]]);
  onward.once("close", () => {
    if (!response.headersSent) sendErrorPage(request, response, UNREACHABLE);
    // The app may answer without reading the body, and the visitor may not read before it has sent that.
    request.unpipe(onward).resume();
  });
  onward.once("response", (answer) => {
    const { statusCode = 0, rawHeaders } = answer;
    if (statusCode < 200) return leave();
    response.writeHead(statusCode, groupHeaders(headersForBrowser(rawHeaders, admission)));
    if (answer.headers["content-length"] === undefined) response.flushHeaders();
    answer.on("error", () => response.destroy()).pipe(response);
  });
  request.pipe(onward);
}

export function proxyWebSocket(request: IncomingMessage, socket: Duplex, head: Buffer, admitted: Admitted): void {
  const { admission, stream } = admitted;
  if (socket.destroyed) return void stream.destroy();
  const leave = (): void => void stream.destroy();
  socket.once("close", leave);
  let isAnswered = false;
  const begin = ({ statusCode = 0, rawHeaders }: IncomingMessage, own: HeaderPair[]): void => {
    isAnswered = true;
    const headers = [...headersForBrowser(rawHeaders, admission), ...own];
    socket.write(formatResponseHead(statusCode, headers), "latin1");
  };
  const onward = ask(request, admitted, WEB_SOCKET);
  onward.once("close", () => isAnswered || sendErrorPageOnSocket(request, socket, UNREACHABLE));
  onward.once("response", (answer) => {
    begin(answer, [["connection", "close"]]);
    socket.once("finish", () => socket.destroy());
    answer.on("error", () => socket.destroy()).pipe(socket);
  });
  onward.once("upgrade", (answer, _, early) => {
    begin(answer, WEB_SOCKET);
    socket.off("close", leave).write(early);
    stream.write(head);
    splice(socket, stream);
  });
  onward.end();
}

export function sendErrorPage(request: IncomingMessage, response: ServerResponse, denial: Denial): void {
  const { status, headers, body } = errorPageFor(denial, request.headers.accept);
  response.writeHead(status, groupHeaders(headers)).end(body);
}

/** For a request that asked to upgrade, and so has no response object. */
export function sendErrorPageOnSocket(request: IncomingMessage, socket: Duplex, denial: Denial): void {
  const { status, headers, body } = errorPageFor(denial, request.headers.accept);
  const head = formatResponseHead(status, [...headers, ["connection", "close"]]);
  socket.end(head + body, () => socket.destroy());
}

function ask(request: IncomingMessage, { admission, stream }: Admitted, own: HeaderPair[]): ClientRequest {
  stream.on("error", () => {});
  const onward = http.request({
    method: request.method,
    path: requestTargetForApp(originForm(request.url ?? "/")),
    headers: groupHeaders([...headersForApp(request.rawHeaders, remoteAddressOf(request), admission), ...own]),
    maxHeaderSize: MAX_ANSWER_HEADER_BYTES,
    createConnection: () => stream,
  });
  // Every error is followed by a close.
  return onward.on("error", () => {});
}

function framingOf({ headers }: IncomingMessage): HeaderPair[] {
  if (headers["transfer-encoding"] !== undefined) return [["transfer-encoding", "chunked"]];
  return headers["content-length"] === undefined ? [] : [["content-length", headers["content-length"]]];
}
