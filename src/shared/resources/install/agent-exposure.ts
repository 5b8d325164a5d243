import * as v from "valibot";
import {
  type Exposure,
  formatSetting,
  RELAY_TOKEN_FOLDER,
  RELAY_TOKEN_KEY,
  RELAY_VARIABLE,
  type RelaySetting,
  servesTls,
} from "../../gateway/pod-settings.ts";
import { AGENT_NAME } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus, unlessForbidden } from "../../kube/cluster.ts";
import { type Pod, SERVICES } from "../../kube/objects.ts";
import { UserError, usageError } from "../../util/errors.ts";
import { exposedUrl } from "../agent-settings.ts";
import { OPENSHIFT_ROUTES, SECRETS } from "../kinds.ts";
import { exposureInPod, exposureObjects, isOpenShiftRoute } from "./exposure.ts";
import { type DesiredObject, desiredObject, type Installation, type ResourceRef } from "./objects.ts";
import { type SecretMount, shortHash } from "./pod.ts";

/** How laptops can reach an agent without a port-forward: through its own exposed gateway, through a relay, or both. */
export interface ExposureSettings {
  exposure?: Exposure | undefined;
  relay?: RelaySetting | undefined;
}

/**
 * The changes to make to ExposureSettings. A setting that is left out stays as it is installed, and "none" removes it.
 */
export interface ExposureOptions {
  exposure?: Exposure | "none" | undefined;
  relay?: RelaySetting | "none" | undefined;
  relayToken?: string | undefined;
}

/**
 * The Secret with the agent's token for a relay. It is mounted into the pod, because the agent may not read Secrets.
 */
export const RELAY_SECRET = `${AGENT_NAME}-relay`;

export function resolveExposureSettings(options: ExposureOptions, installed: ExposureSettings = {}): ExposureSettings {
  const { exposure = installed.exposure, relay = installed.relay, relayToken } = options;
  if (relayToken && (!relay || relay === "none")) throw usageError("A token for a relay needs --relay URL.");
  // The token's hash goes into the pod template, so that a new token replaces the pod.
  const tokenMark = relayToken ? shortHash(relayToken) : installed.relay?.tokenMark;
  return {
    exposure: exposure === "none" ? undefined : exposure,
    relay: relay === "none" ? undefined : relay && { ...relay, tokenMark },
  };
}

/**
 * Builds the objects for these settings. Without `relayToken` the relay's Secret is left out, and must exist already.
 */
export function agentExposureObjects(
  agent: Installation,
  { exposure }: ExposureSettings,
  relayToken?: string,
): DesiredObject[] {
  const data = relayToken && { [RELAY_TOKEN_KEY]: Buffer.from(relayToken).toString("base64") };
  return [
    ...(data ? [desiredObject({ ...agent, ...relaySecret(agent.namespace) }, { data })] : []),
    ...(exposure ? exposureObjects(agent, exposure) : []),
  ];
}

/** Names every object that these settings need, including a relay's Secret that exists already. */
export function agentExposureRefs(agent: Installation, exposureSettings: ExposureSettings): ResourceRef[] {
  return [
    ...(exposureSettings.relay ? [relaySecret(agent.namespace)] : []),
    ...agentExposureObjects(agent, exposureSettings),
  ];
}

export function agentExposureInPod({ exposure, relay }: ExposureSettings): { env: object[]; secrets: SecretMount[] } {
  const { env, secrets } = exposureInPod(exposure);
  if (!relay) return { env, secrets };
  return {
    env: [...env, { name: RELAY_VARIABLE, value: formatSetting(relay) }],
    secrets: [...secrets, { volume: "relay", secret: RELAY_SECRET, folder: RELAY_TOKEN_FOLDER }],
  };
}

/**
 * Throws if the install would leave the pod waiting for a missing Secret, or would fail half-way for lack of Routes.
 */
export async function checkExposureSettings(
  cluster: Cluster,
  namespace: string,
  { exposure, relay }: ExposureSettings,
  relayToken: string | undefined,
): Promise<void> {
  const isMissing = async (secret: string): Promise<boolean> =>
    (await unlessForbidden(cluster.get(SECRETS, namespace, secret).then((found) => !found))) ?? false;
  if (relay && !relayToken && (await isMissing(RELAY_SECRET))) {
    throw usageError(
      "The agent has no token for the relay.",
      "Make one with `devtunnel token create NAME --role agent --clusters CLUSTER`, and pass --relay-token-file.",
    );
  }
  if (exposure?.tlsSecret && servesTls(exposure) && (await isMissing(exposure.tlsSecret))) {
    throw new UserError(`There is no Secret "${exposure.tlsSecret}" in the namespace "${namespace}".`, {
      hint: `Create it with: kubectl -n ${namespace} create secret tls ${exposure.tlsSecret} --cert FILE --key FILE`,
    });
  }
  if (!isOpenShiftRoute(exposure)) return;
  await unlessForbidden(cluster.list(OPENSHIFT_ROUTES, { namespace })).catch((cause: unknown) => {
    if (!hasStatus(cause, 404)) throw cause;
    throw new UserError("This cluster has no OpenShift Routes.", { hint: "Use --expose ingress or nodePort.", cause });
  });
}

const RouteHost = v.object({ spec: v.object({ host: v.string() }) });
const NodePort = v.object({ nodePort: v.number() });

/** Builds the exposed agent's URL, using the host or node port that the cluster has assigned. */
export async function agentUrl(cluster: Cluster, pod: Pod, exposure: Exposure): Promise<string> {
  const agent = { name: AGENT_NAME, namespace: pod.metadata.namespace };
  if (isOpenShiftRoute(exposure)) {
    const route = await unlessForbidden(cluster.get(OPENSHIFT_ROUTES, agent.namespace, agent.name));
    return exposedUrl(agent, exposure, { host: v.is(RouteHost, route) ? route.spec.host : undefined });
  }
  const port = (await unlessForbidden(cluster.get(SERVICES, agent.namespace, agent.name)))?.spec.ports[0];
  const { hostIP } = pod.status;
  return exposedUrl(agent, exposure, {
    host: typeof hostIP === "string" ? hostIP : undefined,
    nodePort: v.is(NodePort, port) ? port.nodePort : undefined,
  });
}

function relaySecret(namespace: string): ResourceRef {
  return { resource: SECRETS, namespace, name: RELAY_SECRET };
}
