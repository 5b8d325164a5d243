import { loadProfiles } from "../../../shared/config/resolve-profile.ts";
import { RELAY_TOKEN_KEY } from "../../../shared/gateway/pod-settings.ts";
import { AGENT_NAME } from "../../../shared/kube/agent-constants.ts";
import type { Profile } from "../../../shared/protocol/profile.ts";
import { RELAY_SECRET, resolveExposureSettings } from "../../../shared/resources/install/agent-exposure.ts";
import { agentManifest } from "../../../shared/resources/install/manifest.ts";
import { MESH_RULES } from "../../../shared/resources/install/permissions.ts";
import { readBundle } from "../../../shared/resources/install/pod.ts";
import { resolveKubeConfig } from "../../connect/resolve-config.ts";
import { note } from "../../output/terminal.ts";
import { agentPlacement, type EntranceFlags, parseRelayFlags, type ShapeOptions } from "../agent-flags.ts";
import { parseExposure } from "../exposure-flags.ts";
import { manifestText } from "../manifest-text.ts";

export async function run(options: ShapeOptions & EntranceFlags): Promise<void> {
  const { agent, namespace } = await placeOf(options);
  const shape = agentPlacement(options, agent, namespace);
  const namespaces = shape.namespaces ?? [namespace];
  const exposure = parseExposure(options, { name: AGENT_NAME, namespace: shape.namespace });
  const entrances = resolveExposureSettings({ ...(await parseRelayFlags(options)), exposure });
  const items = agentManifest({
    ...shape,
    ...entrances,
    namespaces,
    slices: true,
    meshes: MESH_RULES,
    code: await readBundle("agent"),
  });
  process.stdout.write(manifestText(items, options));
  if (!entrances.relay) return;
  note("A manifest holds no secret, so the agent's token for the relay is yours to add:");
  note(`  kubectl -n ${shape.namespace} create secret generic ${RELAY_SECRET} --from-file ${RELAY_TOKEN_KEY}=FILE`);
}

/** A manifest can be made where there is no kubeconfig, as in a pipeline, if the flags say where it goes. */
async function placeOf(options: ShapeOptions): Promise<{ agent: Profile["agent"]; namespace: string }> {
  const placed = options.namespace || options.namespaces || options.allNamespaces;
  if (placed && (await loadProfiles(options, process.env)).length === 0) {
    return { agent: {}, namespace: options.namespace ?? "default" };
  }
  const { profile, target } = await resolveKubeConfig(options);
  return { agent: profile.agent, namespace: target.namespace };
}
