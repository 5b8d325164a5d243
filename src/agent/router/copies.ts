import type { Duplex } from "node:stream";
import type { ExchangeObserver, PortTaps } from "../../shared/net/http/taps.ts";
import { RoutedRequest } from "../../shared/net/routing/request.ts";
import { TapStreamDecoder } from "../../shared/protocol/traffic/tap-stream.ts";

/** A router has far fewer requests in flight. This bounds what one that never closes its copies makes the agent hold. */
const MAX_OPEN_COPIES = 20_000;

/**
 * Reads a router's copies of the requests that stayed in its pod, and shows each to the port's taps, as if the request
 * had passed the agent. Resolves when the stream ends.
 */
export async function readCopies(stream: Duplex, taps: () => PortTaps | undefined): Promise<void> {
  const decoder = new TapStreamDecoder();
  const open = new Map<number, ExchangeObserver>();
  try {
    stream.end();
    for await (const chunk of stream) {
      for (const [number, event] of decoder.read(chunk)) {
        const observer = open.get(number);
        if (event.type === "dropped") taps()?.missed?.(event.count);
        else if (event.type === "request" && open.size < MAX_OPEN_COPIES) {
          const { protocol, method, target, headers, hasBody, client } = event;
          const lowerCased = headers.map((text, index) => (index % 2 ? text : text.toLowerCase()));
          const begun = taps()?.tap(new RoutedRequest(target, lowerCased, client), undefined, client).observer;
          begun?.request({ protocol, method, target, headers, hasBody });
          if (begun) open.set(number, begun);
        } else if (event.type === "answer") {
          const { status, reason, headers, hasBody, by } = event;
          observer?.response({ status, reason, headers, hasBody }, by === "devtunnel" ? by : undefined);
        } else if (event.type === "body") observer?.body(event.side, event.bytes);
        else if (event.type === "cut") observer?.truncate(event.side);
        else if (event.type === "end") observer?.end(event.side, event.trailers);
        else if (event.type === "close") {
          observer?.close();
          open.delete(number);
        }
      }
    }
  } finally {
    for (const observer of open.values()) observer.close();
  }
}
