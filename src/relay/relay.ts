// The relay is a server that connects laptops to agents when the laptops cannot reach the cluster's API server. Both
// sides connect out to it with a token. It also serves the agents' preview links to browsers.
//
// It runs in a pod (main.ts) or from `devtunnel relay`. Its HTTP server is in src/shared/gateway.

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
import { denied, type LinkConnection, type LinkSource, LinkVerdict } from "../shared/gateway/preview/verdict.ts";
import type { Keyring } from "../shared/gateway/tokens/keyring.ts";
import { HttpRefusal, type Principal } from "../shared/gateway/tokens/principal.ts";
import { splice } from "../shared/net/splice.ts";
import { type ClusterDirectory, GATEWAY_PATHS } from "../shared/protocol/gateway/api.ts";
import { describeScope, intersectScopes, scopeIncludes } from "../shared/protocol/gateway/grant.ts";
import { clusterLocatorPrefix, type LinkToken, locatorOf } from "../shared/protocol/preview/link-token.ts";
import { readStreamReply, writeStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { within } from "../shared/util/async.ts";
import { ignoreError, logIgnored } from "../shared/util/debug-log.ts";
import { type AgentRegistration, AgentRegistry, serveAgentLink } from "./registry.ts";

interface RelayOptions extends Omit<GatewayOptions, "admit" | "directory" | "webSocketRoutes" | "siteFor"> {
  keyring: Keyring;
  /** Where browsers open preview links. By default, they use the URL that agents connect to. */
  previewUrl?: string | undefined;
  /** Called before each token is checked, to bring the keyring up to date. */
  catchUp?(): Promise<void>;
}

const PING_MS = 2000;
/** How long to wait for an agent's verdict on a link. It is longer than the agent's own timeout for connecting. */
const VERDICT_MS = 35_000;

const ignoreStreamError = ignoreError("using a preview stream to an agent");

/** Starts a relay. It keeps no state apart from its open connections, so it can be restarted at any time. */
export function startRelay({ keyring, catchUp, previewUrl, ...options }: RelayOptions): Promise<Gateway> {
  const { log } = options;
  const registry = new AgentRegistry();
  const knownClusters = (): string[] =>
    keyring.records.flatMap(({ role, clusters }) => (role === "agent" ? clusters : []));

  const forAgents: WebSocketRoute = (principal) => {
    const [cluster] = principal.role === "agent" ? principal.clusters : [];
    if (cluster === undefined) {
      const hint = "Use one from `devtunnel token create NAME --role agent --clusters CLUSTER`.";
      throw new HttpRefusal(403, `The ${principal.owner} is a developer's, and cannot register an agent.`, hint);
    }
    return {
      description: `an agent's link for ${cluster}`,
      accept: (transport) => serveAgentLink(transport, { principal, cluster, registry, previewUrl, log }),
    };
  };

  const forLaptops: WebSocketRoute = (principal, query) => {
    const { cluster, namespace, agent: preferred } = authorizeTunnelRequest(principal, query);
    if (cluster === undefined) {
      throw new HttpRefusal(400, "The request names no cluster.", "Add `cluster` to the profile.");
    }
    if (!scopeIncludes(principal.clusters, cluster)) {
      const hint = `It is for ${describeScope(principal.clusters, "cluster")}.`;
      throw new HttpRefusal(403, `The ${principal.owner} is not for the cluster ${cluster}.`, hint);
    }
    const agent = registry.choose(cluster, namespace, preferred);
    if (!agent) {
      const hint = "`devtunnel cluster list` shows the connected agents.";
      throw new HttpRefusal(503, `No agent for the namespace ${namespace} of ${cluster} is connected.`, hint);
    }
    return {
      description: `a tunnel to ${agent.agentInfo.namespace}/${agent.agentInfo.pod} of ${cluster}`,
      accept(transport) {
        const stream = agent.mux.open();
        // The agent's token may cover fewer namespaces than its RBAC permissions do, so it limits the grant too.
        const namespaces = intersectScopes(principal.namespaces, agent.tokenNamespaces);
        writeStreamHeader(stream, { type: "tunnel", grant: { owner: principal.owner, namespaces } });
        splice(transport, stream);
      },
    };
  };

  /** Lists every cluster that some agent token names, so that a cluster whose agent is disconnected is shown too. */
  async function directory(principal: Principal): Promise<ClusterDirectory> {
    requireDeveloperRole(principal);
    const names = [...new Set(knownClusters())].filter((name) => scopeIncludes(principal.clusters, name)).sort();
    const clusters = names.map(async (name) => {
      const agents = await Promise.all(registry.agentsOf(name).map((agent) => describe(agent, principal)));
      return { name, agents: agents.flat() };
    });
    return { namespaces: principal.namespaces, clusters: await Promise.all(clusters) };
  }

  return startGateway({
    ...options,
    siteFor: previewSite({ previewUrl, links: relayedLinks(registry, knownClusters), log }),
    async admit(token) {
      await catchUp?.();
      return keyring.admit(token);
    },
    directory,
    webSocketRoutes: { [GATEWAY_PATHS.agent]: forAgents, [GATEWAY_PATHS.tunnel]: forLaptops },
  });
}

/** Returns the agent's entry for the directory, or no entry if it serves none of the principal's namespaces. */
async function describe(
  { agentInfo, mux }: AgentRegistration,
  principal: Principal,
): Promise<ClusterDirectory["clusters"][0]["agents"]> {
  const serves = intersectScopes(agentInfo.serves, principal.namespaces);
  if (serves.length === 0) return [];
  // A failed ping is reported to the user as `answers: false`.
  const answers = await within(PING_MS, mux.ping(), () => new Error("No response")).then(
    () => true,
    () => false,
  );
  return [{ ...agentInfo, serves, answers }];
}

/**
 * Looks a link up by querying the one agent that its token names, on every request. The relay stores nothing about
 * links.
 */
function relayedLinks(registry: AgentRegistry, clusters: () => string[]): LinkSource {
  async function queryAgent(token: LinkToken, connect: boolean): Promise<LinkConnection> {
    const named = clusters().filter((cluster) => token.locator.startsWith(clusterLocatorPrefix(cluster)));
    if (named.length === 0) return denied("unknown");
    const isNamed = ({ cluster, agentInfo }: AgentRegistration): boolean =>
      locatorOf(cluster, agentInfo.namespace) === token.locator;
    const agent = named.flatMap((cluster) => registry.agentsOf(cluster)).find(isNamed);
    if (!agent) return denied("cluster-away");
    let stream: Duplex | undefined;
    try {
      stream = agent.mux.open().on("error", ignoreStreamError);
      writeStreamHeader(stream, { type: "preview", token: token.text, connect });
      const verdict = await within(VERDICT_MS, readStreamReply(stream, LinkVerdict), () => new Error("No response"));
      if ("denial" in verdict || !connect) stream.end().resume();
      return { ...verdict, stream };
    } catch (error) {
      logIgnored("querying an agent about a preview link", error);
      stream?.destroy();
      return denied("cluster-away");
    }
  }

  return { check: (token) => queryAgent(token, false), connect: (token) => queryAgent(token, true) };
}
