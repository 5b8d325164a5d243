import type { Duplex } from "node:stream";
import { denied, type LinkConnection, type LinkSource, Verdict } from "../shared/gateway/preview/verdict.ts";
import { clusterLocatorPrefix, type LinkToken, locatorOf } from "../shared/protocol/preview/link-token.ts";
import { readStreamReply, writeStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { within } from "../shared/util/async.ts";
import type { AgentRegistry, Registration } from "./registry.ts";

/** Longer than an agent tries to reach an endpoint. */
const VERDICT_MS = 35_000;

/** Asks the one agent that a token names, for each request. So the relay keeps nothing about links. */
export function relayedLinks(registry: AgentRegistry, clusters: () => string[]): LinkSource {
  async function ask(token: LinkToken, connect: boolean): Promise<LinkConnection> {
    const named = clusters().filter((cluster) => token.locator.startsWith(clusterLocatorPrefix(cluster)));
    if (named.length === 0) return denied("unknown");
    const isNamed = ({ cluster, card }: Registration): boolean => locatorOf(cluster, card.namespace) === token.locator;
    const agent = named.flatMap((cluster) => registry.agentsOf(cluster)).find(isNamed);
    if (!agent) return denied("cluster-away");
    let stream: Duplex | undefined;
    try {
      stream = agent.mux.open().on("error", () => {});
      writeStreamHeader(stream, { type: "preview", token: token.text, connect });
      const verdict = await within(VERDICT_MS, readStreamReply(stream, Verdict), () => new Error("No answer"));
      if ("denial" in verdict || !connect) stream.end().resume();
      return { ...verdict, stream };
    } catch {
      stream?.destroy();
      return denied("cluster-away");
    }
  }

  return { check: (token) => ask(token, false), connect: (token) => ask(token, true) };
}
