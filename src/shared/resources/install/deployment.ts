// Builds the agent's Deployment, and reads the install's settings back from it.

import * as v from "valibot";
import { EXPOSURE_VARIABLE, Exposure, parseSetting, RELAY_VARIABLE, RelaySetting } from "../../gateway/pod-settings.ts";
import { AGENT_NAME, READY_PORT, ROLE_LABEL, SELECTABLE_KEYS } from "../../kube/agent-constants.ts";
import type { Pod, Workload } from "../../kube/objects.ts";
import { VERSION } from "../../util/package.ts";
import {
  type AgentScope,
  DEFAULT_IMAGE,
  formatScope,
  NFT_IMAGE_VARIABLE,
  parseScope,
  ROUTER_IMAGE_VARIABLE,
} from "../agent-settings.ts";
import { agentExposureInPod, type ExposureSettings } from "./agent-exposure.ts";
import type { RouterAccess } from "./permissions.ts";
import { AGENT_COMMAND, assertImageName, nodePodSpec, shortHash } from "./pod.ts";

export const AGENT_CONTAINER = "agent";
export const AGENT_LABELS: Record<string, string> = { [ROLE_LABEL]: "agent" };
export const AGENT_POD_LABELS: Record<string, string> = {
  ...AGENT_LABELS,
  ...Object.fromEntries(SELECTABLE_KEYS.map((key) => [key, AGENT_NAME])),
};
export const AGENT_GRACE_SECONDS = 60;

export const VERSION_ANNOTATION = "devtunnel/version";
const SLICES_ANNOTATION = "devtunnel/slices";
/** Repeats what the agent's Role allows, for users who may not read Roles. */
const ROUTERS_ANNOTATION = "devtunnel/routers";
/** This is "false" after `--no-attach`, so that a later install does not grant the permission again. */
const ATTACH_ANNOTATION = "devtunnel/attach";
/** Holds a hash of the pod template, to tell the current template's pods from those of an earlier one. */
const TEMPLATE_ANNOTATION = "devtunnel/template";

interface RouterSettings {
  routers: RouterAccess;
  /** Whether an install grants the permission to attach routers, if its user can. */
  attach: boolean;
  /** Undefined for the agent's own default. */
  nftImage: string | undefined;
}

interface DeploymentSettings extends ExposureSettings, RouterSettings {
  scope: AgentScope;
  image: string;
  slices: boolean;
  configMap: string;
  openShift: boolean;
}

export function agentDeploymentSpec(settings: DeploymentSettings): object {
  const spec = agentPod(settings);
  const annotations = {
    [VERSION_ANNOTATION]: VERSION,
    [SLICES_ANNOTATION]: String(settings.slices),
    [ROUTERS_ANNOTATION]: settings.routers,
    [ATTACH_ANNOTATION]: String(settings.attach),
    "kubectl.kubernetes.io/default-container": AGENT_CONTAINER,
  };
  return {
    replicas: 1,
    // A rollback to an earlier template could not work, because an upgrade deletes the ConfigMap with its code.
    revisionHistoryLimit: 0,
    strategy: { type: "RollingUpdate", rollingUpdate: { maxUnavailable: 0, maxSurge: 1 } },
    selector: { matchLabels: { ...AGENT_LABELS } },
    template: {
      metadata: {
        labels: { ...AGENT_POD_LABELS },
        annotations: { ...annotations, [TEMPLATE_ANNOTATION]: shortHash([annotations, spec]) },
      },
      spec,
    },
  };
}

function agentPod(settings: DeploymentSettings): object {
  const { scope, image, nftImage, configMap, openShift } = settings;
  if (nftImage !== undefined) assertImageName(nftImage);
  const field = (name: string, fieldPath: string): object => ({ name, valueFrom: { fieldRef: { fieldPath } } });
  const { env, secrets } = agentExposureInPod(settings);
  const container = {
    name: AGENT_CONTAINER,
    image,
    command: AGENT_COMMAND,
    env: [
      field("POD_NAME", "metadata.name"),
      field("POD_NAMESPACE", "metadata.namespace"),
      field("POD_IP", "status.podIP"),
      field("POD_UID", "metadata.uid"),
      field("NODE_NAME", "spec.nodeName"),
      { name: "DEVTUNNEL_NAMESPACES", value: formatScope(scope) },
      { name: ROUTER_IMAGE_VARIABLE, value: image },
      ...(nftImage ? [{ name: NFT_IMAGE_VARIABLE, value: nftImage }] : []),
      ...env,
    ],
    readinessProbe: { tcpSocket: { port: READY_PORT }, periodSeconds: 1, failureThreshold: 2 },
  };
  return nodePodSpec({
    account: AGENT_NAME,
    graceSeconds: AGENT_GRACE_SECONDS,
    configMap,
    secrets,
    container,
    openShift,
  });
}

interface InstalledSettings extends ExposureSettings, RouterSettings {
  version: string | undefined;
  scope: AgentScope;
  image: string;
  slices: boolean;
}

const Annotated = v.object({ annotations: v.nullish(v.record(v.string(), v.string()), () => ({})) });
const WithEnv = v.object({
  env: v.nullish(v.array(v.object({ name: v.string(), value: v.optional(v.string()) })), () => []),
});

type Template = Workload["spec"]["template"] | Pod;

/**
 * Reads the settings that an agent was installed with from its pod or pod template. `home` is the agent's namespace.
 */
export function installedSettings(template: Template, home: string): InstalledSettings {
  const { annotations } = v.parse(Annotated, template.metadata);
  const container = template.spec.containers.find(({ name }) => name === AGENT_CONTAINER);
  const { env } = v.parse(WithEnv, container ?? {});
  const variable = (wanted: string): string | undefined => env.find(({ name }) => name === wanted)?.value;
  return {
    version: annotations[VERSION_ANNOTATION],
    scope: parseScope(variable("DEVTUNNEL_NAMESPACES") || home),
    image: container?.image ?? DEFAULT_IMAGE,
    slices: annotations[SLICES_ANNOTATION] === "true",
    routers: (["link", "attach"] as const).find((each) => each === annotations[ROUTERS_ANNOTATION]) ?? "none",
    attach: annotations[ATTACH_ANNOTATION] !== "false",
    nftImage: variable(NFT_IMAGE_VARIABLE),
    exposure: parseSetting(Exposure, variable(EXPOSURE_VARIABLE)),
    relay: parseSetting(RelaySetting, variable(RELAY_VARIABLE)),
  };
}

/** Whether the pod was made from the Deployment's current template. */
export function isFromCurrentTemplate(pod: Pod, deployment: Workload): boolean {
  const { annotations } = v.parse(Annotated, deployment.spec.template.metadata);
  return pod.metadata.annotations[TEMPLATE_ANNOTATION] === annotations[TEMPLATE_ANNOTATION];
}
