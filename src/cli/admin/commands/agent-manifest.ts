import { loadProfiles } from "../../../shared/config/resolve-profile.ts";
import { RELAY_TOKEN_KEY } from "../../../shared/gateway/pod-settings.ts";
import { AGENT_NAME } from "../../../shared/kube/agent-constants.ts";
import type { Profile } from "../../../shared/protocol/profile.ts";
import { RELAY_SECRET, resolveExposureSettings } from "../../../shared/resources/install/agent-exposure.ts";
import { agentManifest } from "../../../shared/resources/install/manifest.ts";
import { wantedOptionalRules } from "../../../shared/resources/install/permissions.ts";
import { readBundle } from "../../../shared/resources/install/pod.ts";
import { defineCommand } from "../../command.ts";
import { resolveKubeConfig } from "../../connect/resolve-config.ts";
import { note } from "../../output/terminal.ts";
import {
  agentPlacement,
  EXPOSURE_FLAGS,
  PLACEMENT_FLAGS,
  type PlacementOptions,
  parseRelayFlags,
  RELAY_FLAGS,
} from "../agent-flags.ts";
import { parseExposure } from "../exposure-flags.ts";
import { manifestText } from "../manifest-text.ts";

export const manifestCommand = defineCommand({
  description: "Print the agent's objects, for kubectl apply or Git",
  flags: [...PLACEMENT_FLAGS, EXPOSURE_FLAGS, RELAY_FLAGS],
  examples: ["devtunnel agent manifest -n shop > agent.yaml"],
  async run(options) {
    const { agent, namespace } = await resolveDefaults(options);
    const placement = agentPlacement(options, agent, namespace);
    const namespaces = placement.namespaces ?? [namespace];
    const exposure = parseExposure(options, { name: AGENT_NAME, namespace: placement.namespace });
    const exposureSettings = resolveExposureSettings({ ...(await parseRelayFlags(options)), exposure });
    const items = agentManifest({
      ...placement,
      ...exposureSettings,
      namespaces,
      slices: true,
      optionalRules: wantedOptionalRules(placement.attach ?? true),
      code: await readBundle("agent"),
    });
    process.stdout.write(manifestText(items, options));
    if (!exposureSettings.relay) return;
    note("A manifest holds no secret, so the agent's token for the relay is yours to add:");
    note(
      `  kubectl -n ${placement.namespace} create secret generic ${RELAY_SECRET} --from-file ${RELAY_TOKEN_KEY}=FILE`,
    );
  },
});

/** If the flags name a namespace, no kubeconfig is needed. That lets a CI pipeline make the manifest. */
async function resolveDefaults(options: PlacementOptions): Promise<{ agent: Profile["agent"]; namespace: string }> {
  const namesNamespace = options.namespace || options.namespaces || options.allNamespaces;
  if (namesNamespace && (await loadProfiles(options, process.env)).length === 0) {
    return { agent: {}, namespace: options.namespace ?? "default" };
  }
  const { profile, target } = await resolveKubeConfig(options);
  return { agent: profile.agent, namespace: target.namespace };
}
