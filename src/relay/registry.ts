import type { Duplex } from "node:stream";
import type { Principal } from "../shared/gateway/tokens/principal.ts";
import { Mux } from "../shared/net/multiplexer/multiplexer.ts";
import { type AgentInfo, MAX_RELAY_MESSAGE_BYTES, RELAY_API } from "../shared/protocol/gateway/api.ts";
import { describeScope, intersectScopes, type Scope, scopeIncludes } from "../shared/protocol/gateway/grant.ts";
import { readStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { UserError } from "../shared/util/errors.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";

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

interface AgentLinkOptions {
  pass: Principal;
  cluster: string;
  registry: AgentRegistry;
  previewUrl: string | undefined;
  log(text: string): void;
}

/** Holds one agent's multiplexer, and keeps the agent in the registry from `register` until it leaves or is lost. */
export function serveAgentLink(carrier: Duplex, { pass, cluster, registry, previewUrl, log }: AgentLinkOptions): void {
  let hasControl = false;
  let withdraw = (): void => {};
  const mux = new Mux(carrier, { side: "server", onStream: (stream) => void serve(stream).catch(() => mux.close()) });

  const handlers: Handlers<typeof RELAY_API> = {
    register({ startedAt, ...claimed }) {
      const card = withinScope(claimed, pass);
      withdraw();
      withdraw = registry.add({ cluster, card, bounds: pass.namespaces, startedAt, mux });
      const { pod, namespace, serves } = card;
      log(`${pass.owner}: ${namespace}/${pod} serves ${describeScope(serves, "namespace")} of ${cluster}`);
      return { cluster, previews: { url: previewUrl, namespaces: pass.namespaces } };
    },
    leave() {
      withdraw();
      return {};
    },
  };

  async function serve(stream: Duplex): Promise<void> {
    if (hasControl) return void stream.destroy();
    hasControl = true;
    if ((await readStreamHeader(stream)).type === "control") {
      const limit = { maxMessageBytes: MAX_RELAY_MESSAGE_BYTES };
      await new Peer(stream, { serves: RELAY_API, handlers, calls: {}, name: "the agent", ...limit }).closed;
    }
    withdraw();
    mux.close();
  }
}

/** One team's agent token must not draw another team's laptops, so a limited one bounds what its agent may claim. */
function withinScope(card: AgentInfo, { owner, namespaces }: Principal): AgentInfo {
  const serves = intersectScopes(card.serves, namespaces);
  if (scopeIncludes(namespaces, card.namespace) && serves.length > 0) return { ...card, serves };
  throw new UserError(`The ${owner} is only for an agent within ${describeScope(namespaces, "namespace")}.`, {
    hint: "Create one whose --namespaces has the agent's own namespace and those that it serves.",
  });
}
