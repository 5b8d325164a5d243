import { once } from "node:events";
import { type ClientHttp2Session, constants } from "node:http2";
import { credentials, Metadata, makeGenericClientConstructor, type StatusObject } from "@grpc/grpc-js";
import { SERVICE } from "./grpc-service.ts";
import { connectHttp2 } from "./http-client.ts";

type Headers = Record<string, string>;

const Client = makeGenericClientConstructor(SERVICE, "Peer");

/** Runs one call on a new connection, and adds how it ended to what `start` collected. */
async function onNewConnection(target: string, start: (client, responses: string[]) => NodeJS.EventEmitter) {
  const client = new Client(target, credentials.createInsecure(), { "grpc.use_local_subchannel_pool": 1 });
  const responses: string[] = [];
  const call = start(client, responses).on("error", () => {});
  const { code, details, metadata } = await new Promise<StatusObject>((resolve) => call.on("status", resolve));
  client.close();
  return { responses, code, details, trailer: metadata.get("served-by")[0] };
}

const deadline = () => ({ deadline: Date.now() + 20_000 });

export function grpcCall(target: string, headers: Headers, message: string) {
  return onNewConnection(target, (client, responses) =>
    client.call(
      message,
      Metadata.fromHttp2Headers(headers),
      deadline(),
      (_, response) => response && responses.push(response),
    ),
  );
}

/** Sends each message only after the response to the one before, so nothing may wait for the end of either stream. */
export function grpcChat(target: string, headers: Headers, messages: string[]) {
  return onNewConnection(target, (client, responses) => {
    const stream = client.chat(Metadata.fromHttp2Headers(headers), deadline());
    const next = () => (responses.length < messages.length ? stream.write(messages[responses.length]) : stream.end());
    next();
    return stream.on("data", (response: string) => {
      responses.push(response);
      next();
    });
  });
}

const FRAME_HEAD = 5;

/** Opens a chat, and cancels it at the first response, which it returns. */
function chatAndCancel(session: ClientHttp2Session, headers: Headers) {
  const head = { ":method": "POST", ":path": SERVICE.chat.path, "content-type": "application/grpc", te: "trailers" };
  const cancel = new AbortController();
  const stream = session.request({ ...head, ...headers }, { signal: cancel.signal }).on("error", () => {});
  stream.write(Buffer.from("\0\0\0\0\x02hi"));
  return new Promise<string | undefined>((resolve) => {
    let response: string | undefined;
    stream.once("data", (frame: Buffer) => {
      response = frame.subarray(FRAME_HEAD).toString();
      cancel.abort();
    });
    stream.on("close", () => resolve(stream.rstCode === constants.NGHTTP2_CANCEL ? response : undefined));
  });
}

/**
 * Cancels `count` calls on one connection, and then makes one more on it.
 * It speaks HTTP/2 itself, since a gRPC client would hide the loss of the connection by dialling again.
 */
export async function grpcCancelMany(target: string, headers: Headers, count: number) {
  const session = await connectHttp2(`http://${target}`);
  await once(session, "remoteSettings");
  let cancelled = 0;
  let failed = 0;
  const open = () => !session.closed && !session.destroyed;
  const work = async () => {
    while (cancelled < count && failed < count && open()) {
      if (await chatAndCancel(session, headers)) cancelled++;
      else failed++;
    }
  };
  await Promise.all(Array.from({ length: 25 }, work));
  const afterwards = open() ? await chatAndCancel(session, headers) : "the connection was closed";
  session.destroy();
  return { cancelled, failed, afterwards };
}
