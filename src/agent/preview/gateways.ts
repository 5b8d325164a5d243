import type { Exposure } from "../../shared/gateway/pod-settings.ts";
import { defaultPreviewUrl, NO_PREVIEWS } from "../../shared/gateway/preview-address.ts";
import { AGENT_NAME } from "../../shared/kube/agent-constants.ts";
import { PODS, SERVICES } from "../../shared/kube/objects.ts";
import type { RelayPreviews } from "../../shared/protocol/gateway/api.ts";
import type { Scope } from "../../shared/protocol/gateway/grant.ts";
import { locatorOf } from "../../shared/protocol/preview/link-token.ts";
import { exposedUrl } from "../../shared/resources/agent-settings.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { AgentContext } from "../context.ts";

/** A gate at which browsers can open this agent's links. */
export interface PreviewGateway {
  previewUrl: string;
  locator: string;
  /** Where its links may lead. */
  namespaces: Scope;
}

/** Rejects with what keeps the gate from serving links. */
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

export function exposedPreviewGateway(setting: AgentContext, exposure: Exposure): FindPreviewGateway {
  let previewUrl = exposure.previewUrl;
  return async () => {
    if (previewUrl === NO_PREVIEWS) throw unusable("The agent is installed to serve no preview links.");
    previewUrl ??= await ownUrl(setting, exposure);
    return { previewUrl, locator: locatorOf("", setting.pod.namespace), namespaces: "all" };
  };
}

async function ownUrl(setting: AgentContext, exposure: Exposure): Promise<string> {
  const assigned = exposure.kind === "nodePort" ? await assignedTo(setting) : {};
  const hasPort = exposure.kind !== "nodePort" || (exposure.nodePort ?? assigned.nodePort);
  if (!(exposure.host ?? assigned.host) || !hasPort) {
    throw unusable("The agent does not know an address at which browsers reach it.");
  }
  const url = defaultPreviewUrl(exposedUrl({ name: AGENT_NAME, namespace: setting.pod.namespace }, exposure, assigned));
  if (url) return url;
  throw unusable("The agent is exposed below a path, and a preview needs a whole host.");
}

async function assignedTo({ cluster, pod }: AgentContext): Promise<{ host?: string; nodePort?: number }> {
  const [own, service] = await Promise.all([
    cluster.get(PODS, pod.namespace, pod.name).catch(() => undefined),
    cluster.get(SERVICES, pod.namespace, AGENT_NAME).catch(() => undefined),
  ]);
  const [host, nodePort] = [own?.status.hostIP, service?.spec.ports[0]?.nodePort];
  return { ...(typeof host === "string" && { host }), ...(typeof nodePort === "number" && { nodePort }) };
}

function unusable(why: string): UserError {
  return new UserError(why, { hint: `Add ${FLAG} to the --expose flags of \`devtunnel agent install\`.` });
}
