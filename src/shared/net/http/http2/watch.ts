import type { OutgoingHttpHeaders } from "node:http2";
import type { ExchangeObserver, MessageSide, ObservedRequestHead, ObservedResponseHead, RawHeaders } from "../taps.ts";
import type { BodyListener } from "./body-pipe.ts";

// An HTTP/2 exchange in an observer's terms.

export function observedRequest(headers: OutgoingHttpHeaders, hasBody: boolean): ObservedRequestHead {
  const { ":method": method, ":path": path, ":authority": authority, host } = headers;
  const named = authority !== undefined && host === undefined ? ["host", String(authority)] : [];
  const target = String(path ?? authority);
  return { protocol: "HTTP/2", method: String(method), target, headers: [...named, ...rawHeadersOf(headers)], hasBody };
}

export function observedResponse(headers: OutgoingHttpHeaders, hasBody: boolean): ObservedResponseHead {
  return { status: Number(headers[":status"]), reason: "", headers: rawHeadersOf(headers), hasBody };
}

export function bodyListener(observer: ExchangeObserver, side: MessageSide): BodyListener {
  return { data: (bytes) => observer.body(side, bytes), end: (trailers) => observer.end(side, rawHeadersOf(trailers)) };
}

export function rawHeadersOf(headers: OutgoingHttpHeaders): RawHeaders {
  return Object.entries(headers).flatMap(([name, values]) =>
    name.startsWith(":") ? [] : [values ?? []].flat().flatMap((value) => [name, String(value)]),
  );
}
