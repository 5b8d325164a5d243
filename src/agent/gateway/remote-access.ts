// This folder lets laptops reach the agent without a port-forward. The agent either connects out to a relay
// (relay-link.ts), or is exposed and runs a gateway of its own (this file). bearer-review.ts checks Kubernetes tokens,
// and grant-filter.ts limits where the holder of a token may connect.

import { readFile } from "node:fs/promises";
import {
  authorizeTunnelRequest,
  type Gateway,
  type GatewayOptions,
  requireDeveloperRole,
  startGateway,
  type WebSocketRoute,
} from "../../shared/gateway/gateway.ts";
import {
  EXPOSURE_VARIABLE,
  Exposure,
  listenOptionsFor,
  parseSetting,
  RELAY_TOKEN_FOLDER,
  RELAY_TOKEN_KEY,
  RELAY_VARIABLE,
  RelaySetting,
} from "../../shared/gateway/pod-settings.ts";
import { previewSite } from "../../shared/gateway/preview/site.ts";
import { AGENT_TOKENS, followTokenConfigMap } from "../../shared/gateway/tokens/config-map-watch.ts";
import { Keyring } from "../../shared/gateway/tokens/keyring.ts";
import { HttpRefusal } from "../../shared/gateway/tokens/principal.ts";
import { isDevtunnelToken } from "../../shared/gateway/tokens/token-records.ts";
import { inClusterTarget } from "../../shared/kube/client/in-cluster.ts";
import { type AgentInfo, GATEWAY_PATHS } from "../../shared/protocol/gateway/api.ts";
import { describeScope, intersectScopes, scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import type { GatewayTarget } from "../../shared/tunnel/gateway-client.ts";
import { VERSION } from "../../shared/util/package.ts";
import type { Agent } from "../agent.ts";
import type { AgentContext } from "../context.ts";
import { exposedPreviewGateway } from "../preview/gateways.ts";
import { BearerReview } from "./bearer-review.ts";
import { RelayLink } from "./relay-link.ts";

/**
 * Connects to a relay, starts a gateway, or both, as the pod's environment variables say. They run until the process
 * exits. This does not wait for the relay, because diverted Services need the pod to become ready even when the relay
 * is down.
 */
export async function startRemoteAccess(agent: Agent, context: AgentContext, env: NodeJS.ProcessEnv): Promise<void> {
  const { cluster, pod, namespaces, log } = context;
  const agentInfo: AgentInfo = { namespace: pod.namespace, pod: pod.name, version: VERSION, serves: namespaces };

  const relay = parseSetting(RelaySetting, env[RELAY_VARIABLE]);
  if (relay) {
    const target = async (): Promise<GatewayTarget> => {
      const token = await readFile(`${RELAY_TOKEN_FOLDER}/${RELAY_TOKEN_KEY}`, "utf8");
      return { url: relay.url, ca: relay.ca, token: token.trim() };
    };
    agent.relayThrough(new RelayLink({ agent, agentInfo, target, log }));
  }

  const exposure = parseSetting(Exposure, env[EXPOSURE_VARIABLE]);
  if (exposure) {
    const { signal } = new AbortController();
    const keyring = new Keyring(log, signal);
    await followTokenConfigMap(cluster, { namespace: pod.namespace, name: AGENT_TOKENS }, keyring, signal);
    const review = new BearerReview({ target: inClusterTarget(), pod, log });
    const links = agent.previews.serveAt("exposed", exposedPreviewGateway(context, exposure));
    const siteFor = previewSite({ previewUrl: exposure.previewUrl, links, log });
    await exposeAgent({ ...listenOptionsFor(exposure), siteFor, agent, agentInfo, keyring, review, log });
  }
}

interface ExposeOptions extends Omit<GatewayOptions, "admit" | "directory" | "webSocketRoutes"> {
  agent: Pick<Agent, "accept">;
  agentInfo: AgentInfo;
  keyring: Keyring;
  review: Pick<BearerReview, "admit">;
}

/** Starts the gateway of an exposed agent. It accepts devtunnel's own tokens, and users' Kubernetes tokens. */
export function exposeAgent({ agent, agentInfo, keyring, review, ...options }: ExposeOptions): Promise<Gateway> {
  const forLaptops: WebSocketRoute = (principal, query) => {
    const { namespace } = authorizeTunnelRequest(principal, query);
    if (!scopeIncludes(agentInfo.serves, namespace)) {
      const hint = `It serves ${describeScope(intersectScopes(agentInfo.serves, principal.namespaces), "namespace")}.`;
      throw new HttpRefusal(404, `The agent does not serve the namespace ${namespace}.`, hint);
    }
    const grant = { owner: principal.owner, namespaces: principal.namespaces };
    return { description: "a tunnel", accept: (transport) => agent.accept(transport, grant) };
  };

  return startGateway({
    ...options,
    admit: (token, address) => (isDevtunnelToken(token) ? keyring.admit(token) : review.admit(token, address)),
    directory(principal) {
      requireDeveloperRole(principal);
      const serves = intersectScopes(agentInfo.serves, principal.namespaces);
      const agents = serves.length > 0 ? [{ ...agentInfo, serves, answers: true }] : [];
      return { namespaces: principal.namespaces, clusters: [{ agents }] };
    },
    webSocketRoutes: { [GATEWAY_PATHS.tunnel]: forLaptops },
  });
}
