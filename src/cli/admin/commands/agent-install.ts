import { AGENT_NAME } from "../../../shared/kube/agent-constants.ts";
import { unlessForbidden } from "../../../shared/kube/cluster.ts";
import { agentUrl } from "../../../shared/resources/install/agent-exposure.ts";
import { type InstallOptions, type InstallResult, installAgent } from "../../../shared/resources/install/install.ts";
import { findAgent } from "../../../shared/resources/install/locate.ts";
import { unlessAborted } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { type CommandOptions, defineCommand, flagGroup } from "../../command.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../../connect/resolve-config.ts";
import { print } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";
import {
  agentPlacement,
  EXPOSURE_FLAGS,
  PLACEMENT_FLAGS,
  parseRelayFlags,
  RELAY_FLAGS,
  RELAY_TOKEN_FLAG,
} from "../agent-flags.ts";
import { queryRelayState } from "../agent-session.ts";
import { parseExposure } from "../exposure-flags.ts";

const FLAGS = [
  ...PLACEMENT_FLAGS,
  EXPOSURE_FLAGS,
  flagGroup(RELAY_FLAGS.heading, [...RELAY_FLAGS.flags, RELAY_TOKEN_FLAG]),
] as const;

type Options = CommandOptions<typeof FLAGS>;

/** What teammates need in order to connect through the relay, or to the exposed agent. */
interface TeammateSetup {
  name: string;
  profile: SuggestedProfile;
  /** A phrase that says how they get a token. */
  token: string;
}

const NO_SLICES =
  "The agent may neither attach routers nor write EndpointSlices. If it dies, an intercepted Service whose pods have no " +
  "sidecar is down until it is back. An admin's `devtunnel agent install` adds the permissions that you could not " +
  "grant, and `devtunnel sidecar manifest` prints a sidecar.";

const RELAY_WAIT_MS = 5000;

export const installCommand = defineCommand({
  description: "Install the agent, or upgrade it to this version",
  flags: FLAGS,
  examples: [
    "devtunnel agent install -n shop",
    "devtunnel agent install --namespaces shop,payments",
    "devtunnel agent install --relay wss://tunnel.example.com --relay-token-file agent.token",
    "devtunnel agent install --expose ingress --domain dev.example.com --tls-secret dev-tls",
  ],
  async run(options) {
    const relay = await parseRelayFlags(options);
    const signal = interruptSignal();
    await withKube(await resolveKubeConfig(options), (kube) => install(options, relay, kube, signal), signal);
  },
});

async function install(
  options: Options,
  relay: Partial<InstallOptions>,
  kube: KubeSession,
  signal: AbortSignal,
): Promise<void> {
  const { client, profile, target, agentQuery } = kube;
  const placement = agentPlacement(options, profile.agent, target.namespace);
  const installed = await withSpinner(`Installing the agent in "${target.context}"`, async (progress) => {
    // Without a scope, this upgrades the agent that `connect` would use.
    const found = placement.namespaces ? undefined : await unlessAborted(findAgent(client, agentQuery), signal);
    const namespace = found?.namespace ?? placement.namespace;
    const namespaces = found ? undefined : (placement.namespaces ?? [target.namespace]);
    const exposure = parseExposure(options, { name: AGENT_NAME, namespace });
    return installAgent(client, { ...placement, ...relay, namespace, namespaces, exposure }, progress, signal);
  });
  const { pod, slices, routers, changed } = installed;
  const { namespace, name } = pod.metadata;
  const isElsewhere = Array.isArray(placement.namespaces) && !placement.namespaces.includes(target.namespace);
  const teamNamespace = isElsewhere ? placement.namespaces?.[0] : target.namespace;
  const profiles = [
    ...(await setupThroughRelay(kube, installed, teamNamespace, signal)),
    ...(await setupThroughExposure(kube, installed, teamNamespace)),
  ];
  await print(
    options,
    { context: target.context, namespace, pod: name, changed, slices, routers, profiles },
    (result) => [
      `The agent in the namespace "${result.namespace}" of "${result.context}" is ${changed ? "ready" : "up to date"}.`,
      ...result.profiles.flatMap(teammateSetupText),
    ],
  );
  if (!slices && routers !== "attach") warn(NO_SLICES);
  if (options.attach && routers !== "attach")
    warn("The agent may still not attach routers, since you may not grant that.");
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
  const query = (): ReturnType<typeof queryRelayState> => queryRelayState(client, pod.metadata, RELAY_WAIT_MS, signal);
  const state = await unlessForbidden(withSpinner("Waiting for the agent to reach the relay", query));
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
  const agentNamespace = pod.metadata.namespace;
  const profile = suggestProfile(await agentUrl(client, pod, exposure), { namespace });
  const token = `\`devtunnel token create NAME --in agent -n ${agentNamespace}\`, or their own token for the cluster`;
  return [{ name: agentNamespace, profile, token }];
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

interface SuggestedProfile {
  type: "ControlPlaneProxy" | "ProxyAddress";
  proxyAddress?: string;
  url: string;
  allowPlaintext?: boolean;
  caFile?: string;
  cluster?: string;
  namespace?: string;
  tokenEnv: string;
}

/**
 * Returns the profile with which a teammate uses a relay or an exposed agent. A URL with a `.svc` name works only
 * inside the cluster, so it needs a proxy.
 */
function suggestProfile(
  url: string,
  details: Pick<SuggestedProfile, "caFile" | "cluster" | "namespace">,
): SuggestedProfile {
  const isClusterInternal = /^[^/]+\/\/[^/]+\.svc[:.]/.test(url);
  return {
    ...(isClusterInternal
      ? { type: "ProxyAddress", proxyAddress: "proxy.example.com:1080" }
      : { type: "ControlPlaneProxy" }),
    url,
    ...(url.startsWith("ws:") && { allowPlaintext: true }),
    ...details,
    tokenEnv: "DEVTUNNEL_TOKEN",
  };
}

/** Formats the profile as lines of a config file. */
function profileText(name: string, profile: SuggestedProfile): string[] {
  const settings = Object.entries(profile).filter(([, value]) => value !== undefined);
  return ["profiles:", `  ${name}:`, ...settings.map(([key, value]) => `    ${key}: ${value}`)];
}
