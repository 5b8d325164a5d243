import type { Mux } from "../shared/net/multiplexer/multiplexer.ts";
import type { AgentInfo } from "../shared/protocol/gateway/api.ts";
import { type Scope, scopeIncludes } from "../shared/protocol/gateway/grant.ts";

export interface Registration {
  cluster: string;
  card: AgentInfo;
  /** The namespaces of its token. */
  bounds: Scope;
  startedAt: number;
  mux: Mux;
}

/** The agents that take new tunnels. A cluster may have one for each namespace, and each may have two pods. */
export class AgentRegistry {
  #agents: Registration[] = [];

  /** Returns the way to take it out again. */
  add(agent: Registration): () => void {
    // Of two links to one process the earlier is dead, though its heartbeat may not have told yet.
    this.#agents = [agent, ...this.#agents].sort((a, b) => b.startedAt - a.startedAt);
    return () => {
      this.#agents = this.#agents.filter((each) => each !== agent);
    };
  }

  /** The latest pod of each of a cluster's agents. */
  agentsOf(cluster: string): Registration[] {
    const latest = new Map<string, Registration>();
    for (const agent of this.#agents) {
      if (agent.cluster === cluster && !latest.has(agent.card.namespace)) latest.set(agent.card.namespace, agent);
    }
    return [...latest.values()].sort((a, b) => a.card.namespace.localeCompare(b.card.namespace));
  }

  /** In the order in which a port-forward looks: the preferred agent, the namespace's own, then a wide one. */
  choose(cluster: string, namespace: string, preferred: string | undefined): Registration | undefined {
    const serving = this.agentsOf(cluster).filter(({ card }) => scopeIncludes(card.serves, namespace));
    const livingIn = (home: string | undefined): Registration | undefined =>
      serving.find(({ card }) => card.namespace === home);
    return livingIn(preferred) ?? livingIn(namespace) ?? serving[0];
  }
}
