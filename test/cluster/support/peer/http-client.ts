import { once } from "node:events";
import * as http from "node:http";
import * as http2 from "node:http2";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import { WebSocket } from "ws";
import { dial } from "./dial.ts";
import { GIGABYTE, gigabyte } from "./gigabyte.ts";

type Headers = http.OutgoingHttpHeaders;

const TIMEOUT_MS = 20_000;

/**
 * Returns the status with the fields of a peer's JSON response. For a status other than 200, it returns the body as
 * `text`.
 */
function resultOf(status: number | undefined, body: string) {
  return { status, ...(status === 200 ? JSON.parse(body) : { text: body }) };
}

async function begin(url: string, options: http.RequestOptions) {
  const socket = await dial(url);
  return http.request(url, { ...options, createConnection: () => socket });
}

async function responseTo(outgoing: http.ClientRequest): Promise<http.IncomingMessage> {
  // Errors after the response has begun show on the response.
  outgoing.on("error", () => {});
  const [response] = await once(outgoing, "response", { signal: AbortSignal.timeout(TIMEOUT_MS) });
  return response;
}

/** One request on a new connection. */
export async function request(url: string, { method = "GET", headers = {} as Headers, body = "" } = {}) {
  const response = await responseTo((await begin(url, { method, headers })).end(body));
  return resultOf(response.statusCode, await text(response));
}

/** One request for each set of headers, in turn. It fails if they cannot all use one connection. */
export async function requestsOnKeptAlive(url: string, each: Headers[]) {
  const unused = [await dial(url)];
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  agent.createConnection = () => {
    const socket = unused.pop();
    if (!socket) throw new Error("the connection was not kept alive");
    return socket;
  };
  const responses: ReturnType<typeof resultOf>[] = [];
  for (const headers of each) {
    const response = await responseTo(http.get(url, { agent, headers }));
    responses.push(resultOf(response.statusCode, await text(response)));
  }
  agent.destroy();
  return responses;
}

export async function connectHttp2(url: string) {
  const socket = await dial(url);
  // Its errors show on its streams.
  return http2.connect(url, { createConnection: () => socket }).on("error", () => {});
}

/** One request for each set of headers, all at once on one connection. */
export async function requestsOnHttp2(url: string, each: Headers[]) {
  const session = await connectHttp2(url);
  const send = async (headers: Headers) => {
    const stream = session.request({ ":path": "/", ...headers }, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const [head] = await once(stream, "response");
    return resultOf(head[":status"], await text(stream));
  };
  return Promise.all(each.map(send)).finally(() => session.close());
}

/** Reads the first `count` events of a stream, and hangs up. */
export async function events(url: string, headers: Headers, count: number) {
  const response = await responseTo((await begin(url, { headers })).end());
  const seen: string[] = [];
  for await (const line of createInterface(response).on("error", () => {})) {
    if (line.startsWith("data: ") && seen.push(line.slice("data: ".length)) === count) break;
  }
  response.destroy();
  return seen;
}

/** Sends each message after the response to the one before, and closes with a code that should come back. */
export async function webSocket(url: string, headers: Headers, messages: string[]) {
  const socket = await dial(url);
  const peer = new WebSocket(url, { headers, createConnection: () => socket });
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  await once(peer, "open", { signal });
  const responses: string[] = [];
  for (const message of messages) {
    peer.send(message);
    responses.push(String(await once(peer, "message", { signal }).then(([data]) => data)));
  }
  peer.close(4321);
  const [closeCode] = await once(peer, "close", { signal });
  return { responses, closeCode };
}

/**
 * Starts a gigabyte that nobody reads: a download that this side ignores, or an upload that the server does.
 * Returns how many bytes the sender wrote before backpressure stopped it, and leaves the connection open.
 */
export async function stall(direction: "download" | "upload", origin: string, id: string, headers: Headers) {
  const url = `${origin}/${direction}?id=${id}`;
  const uploaded = { bytes: 0 };
  if (direction === "download") {
    (await responseTo((await begin(url, { headers })).end())).on("error", () => {});
  } else {
    const outgoing = await begin(url, { method: "PUT", headers: { ...headers, "content-length": GIGABYTE } });
    gigabyte(uploaded).pipe(outgoing.on("error", () => {}));
  }
  for (let before = -1; ; await delay(700)) {
    const { transfer } = await request(`${origin}/transfer?id=${id}`, { headers });
    if (!transfer) continue;
    const { bytes } = direction === "download" ? transfer : uploaded;
    if (bytes === before) return bytes;
    before = bytes;
  }
}
