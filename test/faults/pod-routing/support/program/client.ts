// Clients that hide no failure. They send POST requests, because proxies repeat a GET that fails on a reused connection.
import { Agent, request } from "node:http";
import * as http2 from "node:http2";
import { connect } from "node:net";
import { buffer, text } from "node:stream/consumers";
import { SERVICE } from "../../../../cluster/support/peer/grpc-service.ts";

/** One way to call the application. `host` is the name by which Traefik chooses a route. */
export interface Entrance {
  name: string;
  protocol: "http" | "grpc";
  address: string;
  port: number;
  host: string;
}

export type Headers = Record<string, string>;

/** A client has one connection at a time. `send` resolves to the name of the pod or laptop that responded. */
interface Client {
  send(headers?: Headers): Promise<string>;
  close(): void;
}

/** The kernel resends a lost SYN after one second, which would hide a short outage. So the limit is below that. */
const CONNECT_MS = 800;
const RESPONSE_MS = 5000;
const GRPC_FRAME_HEAD = 5;

function dial({ address, port }: Entrance) {
  const socket = connect({ host: address, port, noDelay: true });
  // On a busy machine the timer may run before a connection that was made in time is reported.
  const giveUp = () => setImmediate(() => socket.connecting && socket.destroy(new Error("connect timed out")));
  setTimeout(giveUp, CONNECT_MS);
  return socket;
}

function httpClient(entrance: Entrance): Client {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  agent.createConnection = () => dial(entrance);
  return {
    send: (headers) =>
      new Promise((resolve, reject) => {
        const options = { agent, method: "POST", headers, signal: AbortSignal.timeout(RESPONSE_MS) };
        const outgoing = request(`http://${entrance.host}/`, options, (response) => {
          const by = (body: string) => {
            if (response.statusCode !== 200) throw new Error(`${response.statusCode} ${body}`);
            return JSON.parse(body).by;
          };
          text(response).then(by).then(resolve, reject);
        });
        outgoing.on("error", reject).end("hi");
      }),
    close: () => agent.destroy(),
  };
}

export function connectGrpc(entrance: Entrance, settings: http2.Settings = {}) {
  // Its errors show on its streams.
  return http2
    .connect(`http://${entrance.host}`, { settings, createConnection: () => dial(entrance) })
    .on("error", () => {});
}

export function beginGrpcCall(
  session: http2.ClientHttp2Session,
  headers: Headers,
  message: string,
  signal?: AbortSignal,
) {
  const head = { ":method": "POST", ":path": SERVICE.call.path, "content-type": "application/grpc", te: "trailers" };
  const frame = Buffer.concat([Buffer.alloc(GRPC_FRAME_HEAD), Buffer.from(message)]);
  frame.writeUInt32BE(frame.length - GRPC_FRAME_HEAD, 1);
  return session.request({ ...head, ...headers }, { signal }).end(frame);
}

/** It speaks HTTP/2 itself, since a gRPC library would wait out a connection that cannot be made. */
function grpcClient(entrance: Entrance): Client {
  let session: http2.ClientHttp2Session | undefined;

  async function send(headers: Headers = {}, isFirstTry = true): Promise<string> {
    if (!session || session.closed || session.destroyed) session = connectGrpc(entrance);
    const used = session;
    const stream = beginGrpcCall(used, headers, "hi", AbortSignal.timeout(RESPONSE_MS));
    const heads: http2.IncomingHttpHeaders = {};
    for (const event of ["response", "trailers"]) stream.on(event, (head) => Object.assign(heads, head));
    try {
      const body = await buffer(stream);
      if (heads["grpc-status"] !== "0") throw new Error(`no gRPC success: ${JSON.stringify(heads)}`);
      return body.subarray(GRPC_FRAME_HEAD).toString().split(" ")[0];
    } catch (error) {
      used.destroy();
      // A call that crosses a GOAWAY is refused unread. Every gRPC client sends it again, and its caller sees nothing.
      if (isFirstTry && stream.rstCode === http2.constants.NGHTTP2_REFUSED_STREAM) return send(headers, false);
      throw error;
    }
  }
  return { send, close: () => session?.close() };
}

export function clientFor(entrance: Entrance) {
  return entrance.protocol === "grpc" ? grpcClient(entrance) : httpClient(entrance);
}

/** Sends one request on a new connection. */
export function sendOnce(entrance: Entrance, headers: Headers = {}) {
  const client = clientFor(entrance);
  return client.send(headers).finally(() => client.close());
}
