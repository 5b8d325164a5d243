// Forwards a visitor's request to the app. Each request has its own stream, and nothing more is sent on it unless the
// app accepts a WebSocket upgrade. So a visitor cannot smuggle in a second request whose headers were not rewritten.

import http, { type ClientRequest, type IncomingMessage, type ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { groupHeaders, type HeaderPair } from "../../net/http/headers.ts";
import { closeGracefully, splice } from "../../net/splice.ts";
import { logIgnored } from "../../util/debug-log.ts";
import { codeOf } from "../../util/errors.ts";
import { formatResponseHead, remoteAddressOf } from "../listener.ts";
import { errorPageFor } from "./error-page.ts";
import { headersForApp, headersForBrowser, originForm, requestTargetForApp } from "./headers.ts";
import { denied, type LinkAdmission, type LinkDenial } from "./verdict.ts";

interface Admitted {
  admission: LinkAdmission;
  stream: Duplex;
}

const WEB_SOCKET: HeaderPair[] = [
  ["connection", "Upgrade"],
  ["upgrade", "websocket"],
];
const MAX_RESPONSE_HEADER_BYTES = 64 << 10;
const UNREACHABLE = denied("unreachable").denial;

/** Logs only the error's code, because its message may quote the request, and so a secret. */
function ignoreAppError(error: Error): void {
  logIgnored("forwarding a preview request to the app", codeOf(error) ?? error.name);
}

export function proxyRequest(request: IncomingMessage, response: ServerResponse, admitted: Admitted): void {
  const { admission, stream } = admitted;
  if (request.socket.destroyed) return void stream.destroy();
  const abort = (): void => void stream.destroy();
  // The response to a pipelined request gets no event when its connection closes, so listen on the socket.
  request.socket.once("close", abort);
  response.once("close", () => {
    request.socket.off("close", abort);
    if (response.writableFinished) closeGracefully(stream);
    else abort();
  });
  const appRequest = requestFromApp(request, admitted, [...framingOf(request), ["connection", "close"]]);
  appRequest.once("close", () => {
    if (!response.headersSent) sendErrorPage(request, response, UNREACHABLE);
    // Discard the rest of the body. The app may respond without reading it, and the visitor may not read the response
    // until it has sent everything.
    request.unpipe(appRequest).resume();
  });
  appRequest.once("response", (appResponse) => {
    const { statusCode = 0, rawHeaders } = appResponse;
    if (statusCode < 200) return abort();
    response.writeHead(statusCode, groupHeaders(headersForBrowser(rawHeaders, admission)));
    if (appResponse.headers["content-length"] === undefined) response.flushHeaders();
    appResponse.on("error", () => response.destroy()).pipe(response);
  });
  request.pipe(appRequest);
}

export function proxyWebSocket(request: IncomingMessage, socket: Duplex, head: Buffer, admitted: Admitted): void {
  const { admission, stream } = admitted;
  if (socket.destroyed) return void stream.destroy();
  const abort = (): void => void stream.destroy();
  socket.once("close", abort);
  let hasResponded = false;
  const writeHead = ({ statusCode = 0, rawHeaders }: IncomingMessage, extraHeaders: HeaderPair[]): void => {
    hasResponded = true;
    const headers = [...headersForBrowser(rawHeaders, admission), ...extraHeaders];
    socket.write(formatResponseHead(statusCode, headers), "latin1");
  };
  const appRequest = requestFromApp(request, admitted, WEB_SOCKET);
  appRequest.once("close", () => hasResponded || sendErrorPageOnSocket(request, socket, UNREACHABLE));
  appRequest.once("response", (appResponse) => {
    writeHead(appResponse, [["connection", "close"]]);
    socket.once("finish", () => socket.destroy());
    appResponse.on("error", () => socket.destroy()).pipe(socket);
  });
  appRequest.once("upgrade", (appResponse, _, early) => {
    writeHead(appResponse, WEB_SOCKET);
    socket.off("close", abort).write(early);
    stream.write(head);
    splice(socket, stream);
  });
  appRequest.end();
}

export function sendErrorPage(request: IncomingMessage, response: ServerResponse, denial: LinkDenial): void {
  const { status, headers, body } = errorPageFor(denial, request.headers.accept);
  response.writeHead(status, groupHeaders(headers)).end(body);
}

/** Sends the error page for an upgrade request, for which Node provides a socket and no response object. */
export function sendErrorPageOnSocket(request: IncomingMessage, socket: Duplex, denial: LinkDenial): void {
  const { status, headers, body } = errorPageFor(denial, request.headers.accept);
  const head = formatResponseHead(status, [...headers, ["connection", "close"]]);
  socket.end(head + body, () => socket.destroy());
}

function requestFromApp(
  request: IncomingMessage,
  { admission, stream }: Admitted,
  extraHeaders: HeaderPair[],
): ClientRequest {
  stream.on("error", ignoreAppError);
  const appRequest = http.request({
    method: request.method,
    path: requestTargetForApp(originForm(request.url ?? "/")),
    headers: groupHeaders([...headersForApp(request.rawHeaders, remoteAddressOf(request), admission), ...extraHeaders]),
    maxHeaderSize: MAX_RESPONSE_HEADER_BYTES,
    createConnection: () => stream,
  });
  // Every error is followed by a "close" event, in which the callers handle the failure.
  return appRequest.on("error", ignoreAppError);
}

function framingOf({ headers }: IncomingMessage): HeaderPair[] {
  if (headers["transfer-encoding"] !== undefined) return [["transfer-encoding", "chunked"]];
  return headers["content-length"] === undefined ? [] : [["content-length", headers["content-length"]]];
}
