import type { Duplex } from "node:stream";
import type { Principal } from "../shared/gateway/tokens/principal.ts";
import { Mux } from "../shared/net/multiplexer/multiplexer.ts";
import { type AgentInfo, MAX_RELAY_MESSAGE_BYTES, RELAY_API } from "../shared/protocol/gateway/api.ts";
import { describeScope, intersectScopes, scopeIncludes } from "../shared/protocol/gateway/grant.ts";
import { readStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { UserError } from "../shared/util/errors.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";
import type { AgentRegistry } from "./registry.ts";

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
