// The daemon's part of `devtunnel trace`: it sends one request, and collects the requests that the agent sees
// meanwhile. The CLI works out the path from them.

import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { request as http1Request, type IncomingMessage } from "node:http";
import { connect as http2Connect, type IncomingHttpHeaders } from "node:http2";
import { isIP, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { finished } from "node:stream/promises";
import { connect as tlsConnect } from "node:tls";
import { unbracketedHost } from "../../shared/net/host-and-port.ts";
import { toHeaderPairs } from "../../shared/net/http/taps.ts";
import { baggageWithKey, carriedKeys, KEY_HEADER } from "../../shared/net/routing/carriers.ts";
import { RoutedRequest } from "../../shared/net/routing/request.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import type { ObservedRequest, TraceRequest, TraceResponse } from "../../shared/protocol/traffic/trace.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { messageOf } from "../../shared/util/errors.ts";
import type { FollowUpEvent, RequestListener, TapConsumer } from "./tap-stream.ts";

const MAX_OBSERVED_REQUESTS = 20_000;
const MAX_TARGET_LENGTH = 200;

/** Collects the requests that a trace's tap sees. */
export class TraceCollector implements TapConsumer {
  /** The routing key. The agent chooses it if the trace is for a sandbox. */
  key = "";
  complete = true;
  /** The Services that a mesh diverts. See `TraceEvidence.meshed`. */
  meshed: string[] = [];
  readonly #traceId: string;
  #observed: ObservedRequest[] = [];
  #clock = 0;

  constructor(id: string) {
    this.#traceId = id;
  }

  get sightings(): ObservedRequest[] {
    return this.#observed;
  }

  /** Forgets the requests that have ended, so that a long wait before the trace does not use up its limit. */
  begin(): void {
    this.#observed = this.#observed.filter(({ end }) => end === undefined);
  }

  tick(): number {
    return ++this.#clock;
  }

  onRequest(head: RequestEvent): RequestListener | undefined {
    const { service, namespace, method, target, client, from = [], fromAgent = false, headers } = head;
    const carriers = this.#carriersIn(head);
    const marked = headers.some((text) => text.includes(this.#traceId));
    if (this.#observed.length >= MAX_OBSERVED_REQUESTS) {
      this.missed();
      if (!marked) return undefined;
    }
    const seen = { service: `${service}.${namespace}`, method, target: target.slice(0, MAX_TARGET_LENGTH), client };
    const observed: ObservedRequest = { ...seen, from, fromAgent, carriers, marked, start: this.tick() };
    this.#observed.push(observed);
    const on = (event: FollowUpEvent): void => {
      if (event.type === "close") observed.end = this.tick();
      if (event.type !== "answer") return;
      const { status, ms, by, holder, to } = event;
      observed.answer = { status, ms, by, holder, to };
    };
    return { on, abandon: () => this.missed() };
  }

  missed(): void {
    this.complete = false;
  }

  async close(): Promise<void> {
    this.#observed = [];
  }

  #carriersIn({ target, headers }: RequestEvent): string[] {
    const carriesKey = (path: string, fields: string[]): boolean =>
      carriedKeys(new RoutedRequest(path, fields, "")).some(({ key }) => key === this.key);
    const named = toHeaderPairs(headers).map(([name, value]) => [name.toLowerCase(), value]);
    const names = named.flatMap((field) => (carriesKey("", field) ? (field[0] ?? []) : []));
    return [...new Set(names), ...(carriesKey(target, []) ? ["query"] : [])];
  }
}

type Headers = Record<string, string>;

interface SendOptions {
  request: TraceRequest;
  key: string;
  /** The W3C trace id, as 32 hex digits. */
  traceId: string;
  /** It may ignore `signal`. A connection that arrives too late is closed. */
  dial(host: string, port: number, signal: AbortSignal): Promise<Duplex>;
  signal: AbortSignal;
}

/** Sends a trace's request, and reads the response to its end or until the timeout. It never rejects. */
export async function sendTraceRequest({
  request,
  key,
  traceId,
  dial,
  signal: caller,
}: SendOptions): Promise<TraceResponse> {
  const url = new URL(request.url);
  const timeout = AbortSignal.timeout(request.timeoutMs);
  const signal = AbortSignal.any([caller, timeout]);
  const result: TraceResponse = {};
  let dialled: Promise<Duplex> | undefined;
  let stream: Duplex | undefined;
  try {
    const host = unbracketedHost(url);
    const isSecure = url.protocol === "https:";
    dialled = dial(host, Number(url.port || (isSecure ? 443 : 80)), signal);
    stream = await unlessAborted(dialled, signal);
    if (isSecure) {
      const ALPNProtocols = [request.http2 ? "h2" : "http/1.1"];
      stream = tlsConnect({ socket: stream, host, ...(!isIP(host) && { servername: host }), ALPNProtocols });
      await once(stream.on("error", ignoreError("using a trace's TLS connection")), "secureConnect", { signal });
    }
    const exchange = request.http2 ? sendHttp2 : sendHttp1;
    await exchange(stream, url, request, tracedHeaders(request, key, traceId), result, signal);
  } catch (error) {
    const why = timeout.aborted ? `No response came within ${request.timeoutMs / 1000} s.` : messageOf(error);
    if (result.status === undefined) result.failure = why;
  }
  if (stream) stream.destroy();
  else dialled?.then((late) => late.destroy()).catch(ignoreError("closing a trace's late connection"));
  return result;
}

/** The key is sent both in its own header and in `baggage`, to show which of them each Service passes on. */
function tracedHeaders({ headers }: TraceRequest, key: string, traceId: string): Headers {
  const own: Headers = Object.fromEntries(headers.map(([name, value]) => [name.toLowerCase(), value]));
  return {
    ...own,
    [KEY_HEADER]: key,
    baggage: baggageWithKey([own.baggage ?? ""], key).join(","),
    traceparent: `00-${traceId}-${randomBytes(8).toString("hex")}-01`,
  };
}

async function sendHttp1(
  stream: Duplex,
  url: URL,
  { method, body }: TraceRequest,
  headers: Headers,
  result: TraceResponse,
  signal: AbortSignal,
): Promise<void> {
  const path = url.pathname + url.search;
  const createConnection = (): Socket => stream as Socket;
  const outgoing = http1Request({ method, path, headers: { host: url.host, ...headers }, createConnection, signal });
  outgoing
    .on("error", ignoreError("sending a trace's request"))
    .end(body === undefined ? undefined : Buffer.from(body, "base64"));
  const [response] = (await once(outgoing, "response")) as [IncomingMessage];
  result.status = response.statusCode;
  await finished(response.resume());
}

async function sendHttp2(
  stream: Duplex,
  url: URL,
  { method, body }: TraceRequest,
  { host = url.host, ...headers }: Headers,
  result: TraceResponse,
  signal: AbortSignal,
): Promise<void> {
  const session = http2Connect(url.origin, { createConnection: () => stream }).on(
    "error",
    ignoreError("using a trace's HTTP/2 connection"),
  );
  try {
    const pseudo = { ":method": method, ":path": url.pathname + url.search, ":authority": host };
    const outgoing = session.request({ ...pseudo, ...headers }, { endStream: body === undefined, signal });
    const read = (fields: IncomingHttpHeaders): void => {
      result.status ??= Number(fields[":status"]);
      if (fields["grpc-status"] !== undefined) result.grpcStatus = Number(fields["grpc-status"]) || 0;
    };
    outgoing.on("response", read).on("trailers", read);
    if (body !== undefined) outgoing.end(Buffer.from(body, "base64"));
    await once(outgoing.resume(), "close");
    if (result.status === undefined) throw new Error("The connection closed without a response.");
  } finally {
    session.destroy();
  }
}
