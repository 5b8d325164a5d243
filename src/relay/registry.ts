// Tracks the agents that are connected to the relay, and serves each agent's control stream.

import type { Duplex } from "node:stream";
import type { Principal } from "../shared/gateway/tokens/principal.ts";
import { Mux } from "../shared/net/multiplexer/multiplexer.ts";
import { type AgentInfo, MAX_RELAY_MESSAGE_BYTES, RELAY_API } from "../shared/protocol/gateway/api.ts";
import { describeScope, intersectScopes, type Scope, scopeIncludes } from "../shared/protocol/gateway/grant.ts";
import { readStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { logIgnored } from "../shared/util/debug-log.ts";
import { UserError } from "../shared/util/errors.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";

export interface AgentRegistration {
  cluster: string;
  agentInfo: AgentInfo;
  /** The namespaces that the agent's token covers. */
  tokenNamespaces: Scope;
  startedAt: number;
  mux: Mux;
}

/**
 * The agents that accept new tunnels. A cluster may have one agent in each namespace, with two pods during a rollout.
 */
export class AgentRegistry {
  #agents: AgentRegistration[] = [];

  /** Adds an agent, and returns a function that removes it. */
  add(agent: AgentRegistration): () => void {
    // The sort is stable, so of two connections from the same process the new one comes first. The old one is dead,
    // even if its heartbeat has not timed out yet.
    this.#agents = [agent, ...this.#agents].sort((a, b) => b.startedAt - a.startedAt);
    return () => {
      this.#agents = this.#agents.filter((each) => each !== agent);
    };
  }

  /** Returns a cluster's agents, each represented by its most recently started pod. */
  agentsOf(cluster: string): AgentRegistration[] {
    const latest = new Map<string, AgentRegistration>();
    for (const agent of this.#agents) {
      if (agent.cluster === cluster && !latest.has(agent.agentInfo.namespace))
        latest.set(agent.agentInfo.namespace, agent);
    }
    return [...latest.values()].sort((a, b) => a.agentInfo.namespace.localeCompare(b.agentInfo.namespace));
  }

  /**
   * Picks the agent for a tunnel, in the same order as a laptop that port-forwards: the preferred agent, then the agent
   * that runs in the namespace, then any other that serves it.
   */
  choose(cluster: string, namespace: string, preferred: string | undefined): AgentRegistration | undefined {
    const serving = this.agentsOf(cluster).filter(({ agentInfo }) => scopeIncludes(agentInfo.serves, namespace));
    const runningIn = (agentNamespace: string | undefined): AgentRegistration | undefined =>
      serving.find(({ agentInfo }) => agentInfo.namespace === agentNamespace);
    return runningIn(preferred) ?? runningIn(namespace) ?? serving[0];
  }
}

interface AgentLinkOptions {
  principal: Principal;
  cluster: string;
  registry: AgentRegistry;
  previewUrl: string | undefined;
  log(text: string): void;
}

/**
 * Serves one agent's connection. The agent is in the registry from its `register` call until it leaves or disconnects.
 */
export function serveAgentLink(
  transport: Duplex,
  { principal, cluster, registry, previewUrl, log }: AgentLinkOptions,
): void {
  let hasControl = false;
  let unregister = (): void => {};
  const mux = new Mux(transport, { side: "server", onStream: (stream) => void serve(stream).catch(disconnect) });

  function disconnect(error: unknown): void {
    logIgnored("serving an agent's control stream", error);
    mux.close();
  }

  const handlers: Handlers<typeof RELAY_API> = {
    register({ startedAt, ...claimed }) {
      const agentInfo = withinScope(claimed, principal);
      unregister();
      unregister = registry.add({ cluster, agentInfo, tokenNamespaces: principal.namespaces, startedAt, mux });
      const { pod, namespace, serves } = agentInfo;
      log(`${principal.owner}: ${namespace}/${pod} serves ${describeScope(serves, "namespace")} of ${cluster}`);
      return { cluster, previews: { url: previewUrl, namespaces: principal.namespaces } };
    },
    leave() {
      unregister();
      return {};
    },
  };

  /** An agent may open only one stream, its control stream. The relay opens all the others. */
  async function serve(stream: Duplex): Promise<void> {
    if (hasControl) return void stream.destroy();
    hasControl = true;
    if ((await readStreamHeader(stream)).type === "control") {
      const limit = { maxMessageBytes: MAX_RELAY_MESSAGE_BYTES };
      await new Peer(stream, { serves: RELAY_API, handlers, calls: {}, name: "the agent", ...limit }).closed;
    }
    unregister();
    mux.close();
  }
}

/**
 * Limits the namespaces that an agent claims to serve to those of its token. Otherwise one team's agent token could be
 * used to receive the tunnels of another team's laptops.
 */
function withinScope(agentInfo: AgentInfo, { owner, namespaces }: Principal): AgentInfo {
  const serves = intersectScopes(agentInfo.serves, namespaces);
  if (scopeIncludes(namespaces, agentInfo.namespace) && serves.length > 0) return { ...agentInfo, serves };
  throw new UserError(`The ${owner} is only for an agent within ${describeScope(namespaces, "namespace")}.`, {
    hint: "Create one whose --namespaces has the agent's own namespace and those that it serves.",
  });
}
