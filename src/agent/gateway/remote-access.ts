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
import { Keyring } from "../../shared/gateway/tokens/keyring.ts";
import { HttpRefusal } from "../../shared/gateway/tokens/principal.ts";
import { isDevtunnelToken } from "../../shared/gateway/tokens/token.ts";
import { AGENT_TOKENS, followTokenConfigMap } from "../../shared/gateway/tokens/token-config-map.ts";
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
 * Opens the ways in that the pod's variables ask for, beside port-forward, for the rest of the process's life.
 * It does not wait for the relay: diverted Services need this pod to be ready whatever the relay does.
 */
export async function startRemoteAccess(agent: Agent, setting: AgentContext, env: NodeJS.ProcessEnv): Promise<void> {
  const { cluster, pod, namespaces, log } = setting;
  const card: AgentInfo = { namespace: pod.namespace, pod: pod.name, version: VERSION, serves: namespaces };

  const relay = parseSetting(RelaySetting, env[RELAY_VARIABLE]);
  if (relay) {
    const target = async (): Promise<GatewayTarget> => {
      const token = await readFile(`${RELAY_TOKEN_FOLDER}/${RELAY_TOKEN_KEY}`, "utf8");
      return { url: relay.url, ca: relay.ca, token: token.trim() };
    };
    agent.relayThrough(new RelayLink({ agent, card, target, log }));
  }

  const exposure = parseSetting(Exposure, env[EXPOSURE_VARIABLE]);
  if (exposure) {
    const { signal } = new AbortController();
    const keyring = new Keyring(log, signal);
    await followTokenConfigMap(cluster, { namespace: pod.namespace, name: AGENT_TOKENS }, keyring, signal);
    const review = new BearerReview({ target: inClusterTarget(), pod, log });
    const links = agent.previews.serveAt("exposed", exposedPreviewGateway(setting, exposure));
    const siteFor = previewSite({ previewUrl: exposure.previewUrl, links, log });
    await exposeAgent({ ...listenOptionsFor(exposure), siteFor, agent, card, keyring, review, log });
  }
}

interface ExposeOptions extends Omit<GatewayOptions, "admit" | "directory" | "doors"> {
  agent: Pick<Agent, "accept">;
  card: AgentInfo;
  keyring: Keyring;
  review: Pick<BearerReview, "admit">;
}

/** Lets laptops dial the agent itself, with one of its own tokens or with their own for the cluster. */
export function exposeAgent({ agent, card, keyring, review, ...options }: ExposeOptions): Promise<Gateway> {
  const forLaptops: WebSocketRoute = (pass, query) => {
    const { namespace } = authorizeTunnelRequest(pass, query);
    if (!scopeIncludes(card.serves, namespace)) {
      const hint = `It serves ${describeScope(intersectScopes(card.serves, pass.namespaces), "namespace")}.`;
      throw new HttpRefusal(404, `The agent does not serve the namespace ${namespace}.`, hint);
    }
    const grant = { owner: pass.owner, namespaces: pass.namespaces };
    return { what: "a tunnel", enter: (carrier) => agent.accept(carrier, grant) };
  };

  return startGateway({
    ...options,
    admit: (token, address) => (isDevtunnelToken(token) ? keyring.admit(token) : review.admit(token, address)),
    directory(pass) {
      requireDeveloperRole(pass);
      const serves = intersectScopes(card.serves, pass.namespaces);
      const agents = serves.length > 0 ? [{ ...card, serves, answers: true }] : [];
      return { namespaces: pass.namespaces, clusters: [{ agents }] };
    },
    doors: { [GATEWAY_PATHS.tunnel]: forLaptops },
  });
}
