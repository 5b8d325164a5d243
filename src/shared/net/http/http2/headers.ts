import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import { baggageWithKey } from "../../routing/carriers.ts";

const GRPC_UNAVAILABLE = "14";

/**
 * Prepares received headers for forwarding, and often returns `joined` itself. Node joins repeated headers, which would
 * corrupt gRPC metadata, so they are split again here.
 */
export function forwardableHeaders(joined: IncomingHttpHeaders, raw: readonly string[]): OutgoingHttpHeaders {
  if (Object.keys(joined).length * 2 === raw.length) return joined;
  const headers: OutgoingHttpHeaders = Object.assign(Object.create(null), joined);
  const lists = new Map<string, string[]>();
  for (let index = 0; index < raw.length; index += 2) {
    const name = raw[index] as string;
    const list = lists.get(name) ?? [];
    list.push(raw[index + 1] as string);
    lists.set(name, list);
  }
  for (const [name, values] of lists) {
    // Where Node kept only the first value, it also refuses to send more than one.
    if (values.length > 1 && joined[name] !== values[0]) headers[name] = values;
  }
  return headers;
}

export function addBaggageKey(headers: OutgoingHttpHeaders, key: string): void {
  headers.baggage = baggageWithKey([headers.baggage ?? []].flat().map(String), key).filter(Boolean);
}

export function isGrpc(headers: OutgoingHttpHeaders): boolean {
  return /^application\/grpc(?:$|[+;])/.test(String(headers["content-type"]));
}

export function grpcUnavailable(reason: string): OutgoingHttpHeaders {
  const encoded = reason.replace(/[^ -$&-~]+/g, (text) => Buffer.from(text).toString("hex").replace(/../g, "%$&"));
  return { "grpc-status": GRPC_UNAVAILABLE, "grpc-message": encoded };
}
