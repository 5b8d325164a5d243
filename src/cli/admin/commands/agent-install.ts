import { AGENT_NAME } from "../../../shared/kube/agent-pod.ts";
import { unlessForbidden } from "../../../shared/kube/cluster.ts";
import { agentUrl } from "../../../shared/resources/install/entrances.ts";
import { type InstallOptions, type InstallResult, installAgent } from "../../../shared/resources/install/install.ts";
import { findAgent } from "../../../shared/resources/install/locate.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { unlessAborted } from "../../../shared/util/waiting.ts";
import { chooseCluster, type KubeSession, withKube } from "../../connect/kube-session.ts";
import { interruption } from "../../interruption.ts";
import { print } from "../../output/print.ts";
import { step, warn } from "../../output/terminal.ts";
import { agentShape, type ShapeOptions } from "../agent-shape.ts";
import { relayStateOf } from "../agent-visit.ts";
import { type EntranceFlags, parseRelay } from "../entrance-flags.ts";
import { parseExposure } from "../exposure-flags.ts";
import { profileText, type SuggestedProfile, suggestProfile } from "../profile-text.ts";

type Options = ShapeOptions & EntranceFlags;

/** One way for teammates to connect. */
interface Invitation {
  name: string;
  profile: SuggestedProfile;
  /** How they get a token. */
  token: string;
}

const NO_SLICES =
  "The agent may not write EndpointSlices, since you may not grant that. If it dies, an intercepted Service is down " +
  "until it is back. An admin's `devtunnel agent install` adds the right.";

const RELAY_PATIENCE_MS = 5000;

export async function run(options: Options): Promise<void> {
  const relay = await parseRelay(options);
  const signal = interruption();
  await withKube(await chooseCluster(options), (kube) => install(options, relay, kube, signal), signal);
}

async function install(
  options: Options,
  relay: Partial<InstallOptions>,
  kube: KubeSession,
  signal: AbortSignal,
): Promise<void> {
  const { client, profile, target, agentQuery } = kube;
  const shape = agentShape(options, profile.agent, target.namespace);
  const installed = await step(`Installing the agent in "${target.context}"`, async (progress) => {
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
    ...(await throughRelay(kube, installed, example, signal)),
    ...(await directly(kube, installed, example)),
  ];
  await print(options, { context: target.context, namespace, pod: name, changed, slices, profiles }, (result) => [
    `The agent in the namespace "${result.namespace}" of "${result.context}" is ${changed ? "ready" : "up to date"}.`,
    ...result.profiles.flatMap(invitationText),
  ]);
  if (!slices) warn(NO_SLICES);
  for (const { profile } of profiles) {
    if (profile.allowPlaintext) warn(`Tokens and traffic reach ${profile.url} unencrypted.`);
  }
}

async function throughRelay(
  { client }: KubeSession,
  { pod, relay }: InstallResult,
  namespace: string | undefined,
  signal: AbortSignal,
): Promise<Invitation[]> {
  if (!relay) return [];
  const asked = (): ReturnType<typeof relayStateOf> => relayStateOf(client, pod.metadata, RELAY_PATIENCE_MS, signal);
  const state = await unlessForbidden(step("Waiting for the agent to reach the relay", asked));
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

async function directly(
  { client }: KubeSession,
  { pod, exposure }: InstallResult,
  namespace: string | undefined,
): Promise<Invitation[]> {
  if (!exposure) return [];
  const home = pod.metadata.namespace;
  const profile = suggestProfile(await agentUrl(client, pod, exposure), { namespace });
  const token = `\`devtunnel token create NAME --in agent -n ${home}\`, or their own token for the cluster`;
  return [{ name: home, profile, token }];
}

function invitationText({ name, profile, token }: Invitation): string[] {
  return [
    "",
    "Teammates need no kubeconfig with this in ~/.config/devtunnel/config.yaml:",
    "",
    ...profileText(name, profile),
    "",
    `${profile.tokenEnv} holds a token from ${token}.`,
  ];
}
