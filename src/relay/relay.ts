import type { Duplex } from "node:stream";
import {
  authorizeTunnelRequest,
  type Gateway,
  type GatewayOptions,
  requireDeveloperRole,
  startGateway,
  type WebSocketRoute,
} from "../shared/gateway/gateway.ts";
import { previewSite } from "../shared/gateway/preview/site.ts";
import { denied, type LinkConnection, type LinkSource, Verdict } from "../shared/gateway/preview/verdict.ts";
import type { Keyring } from "../shared/gateway/tokens/keyring.ts";
import { HttpRefusal, type Principal } from "../shared/gateway/tokens/principal.ts";
import { splice } from "../shared/net/splice.ts";
import { type ClusterDirectory, GATEWAY_PATHS } from "../shared/protocol/gateway/api.ts";
import { describeScope, intersectScopes, scopeIncludes } from "../shared/protocol/gateway/grant.ts";
import { clusterLocatorPrefix, type LinkToken, locatorOf } from "../shared/protocol/preview/link-token.ts";
import { readStreamReply, writeStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { within } from "../shared/util/async.ts";
import { AgentRegistry, type Registration, serveAgentLink } from "./registry.ts";

interface RelayOptions extends Omit<GatewayOptions, "admit" | "directory" | "doors" | "siteFor"> {
  keyring: Keyring;
  /** Where browsers open preview links. Left out: at the URL that agents dial. */
  previewUrl?: string | undefined;
  /** Brings the keyring up to date before a token is judged. */
  catchUp?(): Promise<void>;
}

const PING_MS = 2000;

/** Joins laptops to agents, both of which dial it. It keeps nothing but its connections, so it is safe to restart. */
export function startRelay({ keyring, catchUp, previewUrl, ...options }: RelayOptions): Promise<Gateway> {
  const { log } = options;
  const registry = new AgentRegistry();
  const knownClusters = (): string[] =>
    keyring.records.flatMap(({ role, clusters }) => (role === "agent" ? clusters : []));

  const forAgents: WebSocketRoute = (pass) => {
    const [cluster] = pass.role === "agent" ? pass.clusters : [];
    if (cluster === undefined) {
      const hint = "Use one from `devtunnel token create NAME --role agent --clusters CLUSTER`.";
      throw new HttpRefusal(403, `The ${pass.owner} is a developer's, and cannot register an agent.`, hint);
    }
    return {
      what: `an agent's link for ${cluster}`,
      enter: (carrier) => serveAgentLink(carrier, { pass, cluster, registry, previewUrl, log }),
    };
  };

  const forLaptops: WebSocketRoute = (pass, query) => {
    const { cluster, namespace, agent: preferred } = authorizeTunnelRequest(pass, query);
    if (cluster === undefined)
      throw new HttpRefusal(400, "The request names no cluster.", "Add `cluster` to the profile.");
    if (!scopeIncludes(pass.clusters, cluster)) {
      const hint = `It is for ${describeScope(pass.clusters, "cluster")}.`;
      throw new HttpRefusal(403, `The ${pass.owner} is not for the cluster ${cluster}.`, hint);
    }
    const agent = registry.choose(cluster, namespace, preferred);
    if (!agent) {
      const hint = "`devtunnel cluster list` shows the agents that are.";
      throw new HttpRefusal(503, `No agent for the namespace ${namespace} of ${cluster} is connected.`, hint);
    }
    return {
      what: `a tunnel to ${agent.card.namespace}/${agent.card.pod} of ${cluster}`,
      enter(carrier) {
        const stream = agent.mux.open();
        // An agent's own token may be narrower than the agent's rights.
        const namespaces = intersectScopes(pass.namespaces, agent.bounds);
        writeStreamHeader(stream, { type: "tunnel", grant: { owner: pass.owner, namespaces } });
        splice(carrier, stream);
      },
    };
  };

  /** Every cluster that an agent token names, so that one whose agent is away shows too. */
  async function directory(pass: Principal): Promise<ClusterDirectory> {
    requireDeveloperRole(pass);
    const names = [...new Set(knownClusters())].filter((name) => scopeIncludes(pass.clusters, name)).sort();
    const clusters = names.map(async (name) => {
      const agents = await Promise.all(registry.agentsOf(name).map((agent) => describe(agent, pass)));
      return { name, agents: agents.flat() };
    });
    return { namespaces: pass.namespaces, clusters: await Promise.all(clusters) };
  }

  return startGateway({
    ...options,
    siteFor: previewSite({ previewUrl, links: relayedLinks(registry, knownClusters), log }),
    async admit(token) {
      await catchUp?.();
      return keyring.admit(token);
    },
    directory,
    doors: { [GATEWAY_PATHS.agent]: forAgents, [GATEWAY_PATHS.tunnel]: forLaptops },
  });
}

/** Nothing, for an agent that serves none of the token's namespaces. */
async function describe(
  { card, mux }: Registration,
  pass: Principal,
): Promise<ClusterDirectory["clusters"][0]["agents"]> {
  const serves = intersectScopes(card.serves, pass.namespaces);
  if (serves.length === 0) return [];
  const answers = await within(PING_MS, mux.ping(), () => new Error("No answer")).then(
    () => true,
    () => false,
  );
  return [{ ...card, serves, answers }];
}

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
