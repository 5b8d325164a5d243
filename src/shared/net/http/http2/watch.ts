import type { OutgoingHttpHeaders } from "node:http2";
import type { Fields, Observer, SeenAnswer, SeenRequest, Side } from "../taps.ts";
import type { BodyListener } from "./relay.ts";

// An HTTP/2 exchange in an observer's terms.

export function seenRequest(headers: OutgoingHttpHeaders, hasBody: boolean): SeenRequest {
  const { ":method": method, ":path": path, ":authority": authority, host } = headers;
  const named = authority !== undefined && host === undefined ? ["host", String(authority)] : [];
  const target = String(path ?? authority);
  return { protocol: "HTTP/2", method: String(method), target, headers: [...named, ...fieldsOf(headers)], hasBody };
}

export function seenAnswer(headers: OutgoingHttpHeaders, hasBody: boolean): SeenAnswer {
  return { status: Number(headers[":status"]), reason: "", headers: fieldsOf(headers), hasBody };
}

export function bodyListener(observer: Observer, side: Side): BodyListener {
  return { data: (bytes) => observer.body(side, bytes), end: (trailers) => observer.end(side, fieldsOf(trailers)) };
}

export function fieldsOf(headers: OutgoingHttpHeaders): Fields {
  return Object.entries(headers).flatMap(([name, values]) =>
    name.startsWith(":") ? [] : [values ?? []].flat().flatMap((value) => [name, String(value)]),
  );
}
