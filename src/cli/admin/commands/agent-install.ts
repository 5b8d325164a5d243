import { AGENT_NAME } from "../../../shared/kube/agent-constants.ts";
import { unlessForbidden } from "../../../shared/kube/cluster.ts";
import { agentUrl } from "../../../shared/resources/install/agent-exposure.ts";
import { type InstallOptions, type InstallResult, installAgent } from "../../../shared/resources/install/install.ts";
import { findAgent } from "../../../shared/resources/install/locate.ts";
import { unlessAborted } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../../connect/resolve-config.ts";
import { print } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";
import { agentPlacement, type EntranceFlags, parseRelayFlags, type ShapeOptions } from "../agent-flags.ts";
import { queryRelayState } from "../agent-session.ts";
import { parseExposure } from "../exposure-flags.ts";

export interface SuggestedProfile {
  type: "ControlPlaneProxy" | "ProxyAddress";
  proxyAddress?: string;
  url: string;
  allowPlaintext?: boolean;
  caFile?: string;
  cluster?: string;
  namespace?: string;
  tokenEnv: string;
}

/** What a teammate writes to use a relay or an exposed agent. A Service's own name is reached through a proxy. */
export function suggestProfile(
  url: string,
  details: Pick<SuggestedProfile, "caFile" | "cluster" | "namespace">,
): SuggestedProfile {
  const isInside = /^[^/]+\/\/[^/]+\.svc[:.]/.test(url);
  return {
    ...(isInside ? { type: "ProxyAddress", proxyAddress: "proxy.example.com:1080" } : { type: "ControlPlaneProxy" }),
    url,
    ...(url.startsWith("ws:") && { allowPlaintext: true }),
    ...details,
    tokenEnv: "DEVTUNNEL_TOKEN",
  };
}

/** As lines of a config file. */
export function profileText(name: string, profile: SuggestedProfile): string[] {
  const settings = Object.entries(profile).filter(([, value]) => value !== undefined);
  return ["profiles:", `  ${name}:`, ...settings.map(([key, value]) => `    ${key}: ${value}`)];
}

type Options = ShapeOptions & EntranceFlags;

/** One way for teammates to connect. */
interface TeammateSetup {
  name: string;
  profile: SuggestedProfile;
  /** How they get a token. */
  token: string;
}

const NO_SLICES =
  "The agent may not write EndpointSlices, since you may not grant that. If it dies, an intercepted Service is down " +
  "until it is back. An admin's `devtunnel agent install` adds the right.";

const RELAY_WAIT_MS = 5000;

export async function run(options: Options): Promise<void> {
  const relay = await parseRelayFlags(options);
  const signal = interruptSignal();
  await withKube(await resolveKubeConfig(options), (kube) => install(options, relay, kube, signal), signal);
}

async function install(
  options: Options,
  relay: Partial<InstallOptions>,
  kube: KubeSession,
  signal: AbortSignal,
): Promise<void> {
  const { client, profile, target, agentQuery } = kube;
  const shape = agentPlacement(options, profile.agent, target.namespace);
  const installed = await withSpinner(`Installing the agent in "${target.context}"`, async (progress) => {
    // Without a scope, this upgrades the agent that `connect` would use.
    const found = shape.namespaces ? undefined : await unlessAborted(findAgent(client, agentQuery), signal);
    const namespace = found?.namespace ?? shape.namespace;
    const namespaces = found ? undefined : (shape.namespaces ?? [target.namespace]);
    const exposure = parseExposure(options, { name: AGENT_NAME, namespace });
    return installAgent(client, { ...shape, ...relay, namespace, namespaces, exposure }, progress, signal);
  });
  const { pod, slices, changed } = installed;
  const { namespace, name } = pod.metadata;
  const isElsewhere = Array.isArray(shape.namespaces) && !shape.namespaces.includes(target.namespace);
  const example = isElsewhere ? shape.namespaces?.[0] : target.namespace;
  const profiles = [
    ...(await setupThroughRelay(kube, installed, example, signal)),
    ...(await setupThroughExposure(kube, installed, example)),
  ];
  await print(options, { context: target.context, namespace, pod: name, changed, slices, profiles }, (result) => [
    `The agent in the namespace "${result.namespace}" of "${result.context}" is ${changed ? "ready" : "up to date"}.`,
    ...result.profiles.flatMap(teammateSetupText),
  ]);
  if (!slices) warn(NO_SLICES);
  for (const { profile } of profiles) {
    if (profile.allowPlaintext) warn(`Tokens and traffic reach ${profile.url} unencrypted.`);
  }
}

async function setupThroughRelay(
  { client }: KubeSession,
  { pod, relay }: InstallResult,
  namespace: string | undefined,
  signal: AbortSignal,
): Promise<TeammateSetup[]> {
  if (!relay) return [];
  const asked = (): ReturnType<typeof queryRelayState> => queryRelayState(client, pod.metadata, RELAY_WAIT_MS, signal);
  const state = await unlessForbidden(withSpinner("Waiting for the agent to reach the relay", asked));
  if (!state) warn("You may not port-forward to the agent, so only its log tells whether it has reached the relay.");
  else if (state.cluster === undefined) {
    throw new UserError(`The agent is installed and keeps trying, but the relay does not have it. ${state.problem}`, {
      hint: state.hint,
    });
  }
  const cluster = state?.cluster;
  const profile = suggestProfile(relay.url, { caFile: relay.ca && "relay-ca.pem", cluster, namespace });
  const token = `\`devtunnel token create NAME --clusters ${cluster ?? "CLUSTER"}\`, run where the relay's tokens are`;
  return [{ name: cluster ?? "relay", profile, token }];
}

async function setupThroughExposure(
  { client }: KubeSession,
  { pod, exposure }: InstallResult,
  namespace: string | undefined,
): Promise<TeammateSetup[]> {
  if (!exposure) return [];
  const home = pod.metadata.namespace;
  const profile = suggestProfile(await agentUrl(client, pod, exposure), { namespace });
  const token = `\`devtunnel token create NAME --in agent -n ${home}\`, or their own token for the cluster`;
  return [{ name: home, profile, token }];
}

function teammateSetupText({ name, profile, token }: TeammateSetup): string[] {
  return [
    "",
    "Teammates need no kubeconfig with this in ~/.config/devtunnel/config.yaml:",
    "",
    ...profileText(name, profile),
    "",
    `${profile.tokenEnv} holds a token from ${token}.`,
  ];
}
