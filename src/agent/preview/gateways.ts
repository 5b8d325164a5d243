// Works out the URL at which browsers can open this agent's preview links, at a relay or at the exposed agent itself.

import type { Exposure } from "../../shared/gateway/pod-settings.ts";
import { defaultPreviewUrl, NO_PREVIEWS } from "../../shared/gateway/preview-address.ts";
import { AGENT_NAME } from "../../shared/kube/agent-constants.ts";
import { PODS, SERVICES } from "../../shared/kube/objects.ts";
import type { RelayPreviews } from "../../shared/protocol/gateway/api.ts";
import type { Scope } from "../../shared/protocol/gateway/grant.ts";
import { locatorOf } from "../../shared/protocol/preview/link-token.ts";
import { exposedUrl } from "../../shared/resources/agent-settings.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { AgentContext } from "../context.ts";

/** A gateway at which browsers can open this agent's links. */
export interface PreviewGateway {
  previewUrl: string;
  /** The start of each link's token, by which the gateway finds this agent. */
  locator: string;
  /** The namespaces that links through this gateway may lead to. */
  namespaces: Scope;
}

/** Resolves to the gateway, or rejects with the reason why it cannot serve links. */
export type FindPreviewGateway = () => Promise<PreviewGateway>;

export interface RelayRegistration {
  url: string;
  cluster: string;
  previews?: RelayPreviews | undefined;
}

const FLAG = "--preview-url https://preview.example.com";

export function outsideRelayScopeError(namespace: string): UserError {
  return new UserError(`The agent's token for the relay is not for the namespace ${namespace}.`, {
    hint: "Install the agent with a token whose --namespaces has it.",
  });
}

export function noPreviewGatewayError(): UserError {
  return new UserError("A preview link needs a relay or an exposed agent to serve it, and this agent has neither.", {
    hint:
      "Run `devtunnel agent install --expose ingress --host NAME` (or `--expose nodePort`), " +
      "or `devtunnel agent install --relay URL --relay-token-file FILE`.",
  });
}

export function relayPreviewGateway(
  registration: RelayRegistration | undefined,
  agentNamespace: string,
): PreviewGateway {
  if (!registration) {
    throw new UserError("The agent has not reached its relay.", { hint: "`devtunnel agent status` says why." });
  }
  const { url, cluster, previews } = registration;
  const hint = `Run the relay with ${FLAG}, a host that leads to it.`;
  if (!previews || previews.url === NO_PREVIEWS) throw new UserError("The relay serves no preview links.", { hint });
  const previewUrl = previews.url ?? defaultPreviewUrl(url);
  if (!previewUrl) throw new UserError("The relay is below a path, and a preview needs a whole host.", { hint });
  return { previewUrl, locator: locatorOf(cluster, agentNamespace), namespaces: previews.namespaces };
}

export function exposedPreviewGateway(context: AgentContext, exposure: Exposure): FindPreviewGateway {
  let previewUrl = exposure.previewUrl;
  return async () => {
    if (previewUrl === NO_PREVIEWS) throw previewUrlError("The agent is installed to serve no preview links.");
    previewUrl ??= await previewUrlOfExposure(context, exposure);
    return { previewUrl, locator: locatorOf("", context.pod.namespace), namespaces: "all" };
  };
}

/** Derives a preview URL from the agent's exposure, for an agent that was installed without `--preview-url`. */
async function previewUrlOfExposure(context: AgentContext, exposure: Exposure): Promise<string> {
  const assigned = exposure.kind === "nodePort" ? await assignedAddress(context) : {};
  const hasPort = exposure.kind !== "nodePort" || (exposure.nodePort ?? assigned.nodePort);
  if (!(exposure.host ?? assigned.host) || !hasPort) {
    throw previewUrlError("The agent does not know an address at which browsers reach it.");
  }
  const url = defaultPreviewUrl(exposedUrl({ name: AGENT_NAME, namespace: context.pod.namespace }, exposure, assigned));
  if (url) return url;
  throw previewUrlError("The agent is exposed below a path, and a preview needs a whole host.");
}

/** Reads the node's IP and the NodePort that Kubernetes assigned. Whichever cannot be read is left out. */
async function assignedAddress({ cluster, pod }: AgentContext): Promise<{ host?: string; nodePort?: number }> {
  const [own, service] = await Promise.all([
    cluster.get(PODS, pod.namespace, pod.name).catch(ignoreError("reading the agent's pod for its node's address")),
    cluster.get(SERVICES, pod.namespace, AGENT_NAME).catch(ignoreError("reading the agent's Service for its NodePort")),
  ]);
  const [host, nodePort] = [own?.status.hostIP, service?.spec.ports[0]?.nodePort];
  return { ...(typeof host === "string" && { host }), ...(typeof nodePort === "number" && { nodePort }) };
}

function previewUrlError(why: string): UserError {
  return new UserError(why, { hint: `Add ${FLAG} to the --expose flags of \`devtunnel agent install\`.` });
}
