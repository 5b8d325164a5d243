import { readFile } from "node:fs/promises";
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
import { AGENT_TOKENS, followTokenConfigMap } from "../../shared/gateway/tokens/token-config-map.ts";
import { inClusterTarget } from "../../shared/kube/client/in-cluster.ts";
import type { AgentInfo } from "../../shared/protocol/gateway/api.ts";
import type { GatewayTarget } from "../../shared/tunnel/gateway-client.ts";
import { VERSION } from "../../shared/util/package.ts";
import type { Agent } from "../agent.ts";
import { exposedPreviewGateway } from "../preview/gateways.ts";
import type { AgentContext } from "../setting.ts";
import { BearerReview } from "./bearer-review.ts";
import { exposeAgent } from "./exposed.ts";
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
