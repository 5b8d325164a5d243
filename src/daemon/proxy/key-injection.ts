import type { Duplex } from "node:stream";
import { Dispatcher, type PortRouterOptions, type RouteTarget } from "../../shared/net/http/dispatcher.ts";
import { closeGracefully } from "../../shared/net/http/hang-up.ts";
import { ProtocolDetector } from "../../shared/net/http/protocol-detector.ts";
import { carriedKeys } from "../../shared/net/routing/carriers.ts";
import type { RoutedRequest } from "../../shared/net/routing/request.ts";
import type { RouteDecision } from "../../shared/net/routing/table.ts";
import { streamPair } from "./stream-pair.ts";

export interface KeyInjection {
  key: string;
  /** May be called again, as when the server closes a connection that the client keeps. */
  dial(): Promise<Duplex>;
  log(text: string): void;
}

/**
 * Serves a client with the agent's own router, which here has one destination and adds the key to each HTTP/1 and
 * HTTP/2 request that has none. Other bytes pass as they are. The client must allow half-close.
 */
export function serveWithKey(client: Duplex, { key, dial, log }: KeyInjection): void {
  const decide = (request: RoutedRequest): RouteDecision<RouteTarget> => {
    const added = carriedKeys(request).length > 0 ? undefined : key;
    return { route: undefined, baggageKey: added, headerKey: added };
  };
  const table = { routes: [], decide, decideRaw: () => undefined };
  const options: PortRouterOptions = { table: () => table, dialPods: dial, onRequest: () => {}, log };
  client.on("error", () => {});
  if (client.destroyed) return;
  new ProtocolDetector(client, new Dispatcher(options, "localhost"), { isDraining: () => false, setHandler: () => {} });
}

/** A stream that stands for `opened`, and adds the key to what is written to it. */
export function streamWithKey(opened: Duplex, keying: KeyInjection): Duplex {
  const [near, far] = streamPair();
  const unused = [opened];
  far.once("close", () => unused.splice(0).forEach(closeGracefully));
  serveWithKey(far, { ...keying, dial: async () => unused.pop() ?? keying.dial() });
  return near;
}
