import { hashedName, resourceObjectName } from "../../../shared/protocol/sandbox/names.ts";
import type { SandboxResource } from "../../../shared/protocol/sandbox/spec.ts";
import { partLabels, STEP_LABEL } from "../../../shared/resources/sandbox.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { strategicMerge } from "../patches.ts";
import { overlayOf, type PluginSpec, type PluginStep, type StepInput } from "../plugins.ts";
import { sandboxVariables } from "../variables.ts";
import type { NewObject } from "./context.ts";

// A step's script and the resource's parameters come from one Secret, and outputs go to another, so none of them
// shows in a Job, a pod or a log.

type Phase = "create" | "delete";

export interface ResourcePlan extends SandboxResource {
  steps: PluginSpec;
  /** Where its steps run. */
  namespace: string;
}

export interface StepContext {
  sandbox: { name: string; routingKey: string };
  resource: ResourcePlan;
  /** The namespace enforces the `restricted` Pod Security profile. Elsewhere a step runs as its image's user. */
  isRestricted: boolean;
}

export const STEP_CONTAINER = "main";
export const DELETE_STEP_SECONDS = 300;

const SCRIPT = "/devtunnel/script/run";
const DONE = "/devtunnel/state/done";
const USER_ID = 1000;

/** The container stays once the script has succeeded, and shows that by turning ready, so that outputs can be read. */
const RUN_AND_STAY = `trap 'exit 143' TERM; ${SCRIPT} & wait $! || exit; : >${DONE}; while :; do sleep 1 & wait $!; done`;

export function stepsSecretName({ sandbox, resource }: StepContext): string {
  return hashedName([sandbox.name, resource.name, "steps"], "resource");
}

export function stepsSecretData({ steps, params }: ResourcePlan): Record<string, string> {
  const scripts = (["create", "delete"] as const).flatMap((phase) =>
    steps[phase].map(({ name, script }) => [`${phase}.${name}`, script]),
  );
  return Object.fromEntries([...scripts, ...Object.entries(params).map(([name, value]) => [`param.${name}`, value])]);
}

/** A delete step's Job is suspended. Its time runs from when the agent resumes it. */
export function stepJob(setting: StepContext, phase: Phase, step: PluginStep, seconds: number): NewObject {
  const { sandbox, resource } = setting;
  const labels = { ...partLabels(sandbox.name, "resource"), [STEP_LABEL]: phase };
  const overlay = overlayOf(
    resource.steps,
    (_, message) => new UserError(`The plugin's podTemplateOverlay ${message}.`),
  );
  const template = strategicMerge(strategicMerge(podTemplate(setting, phase, step), overlay), { metadata: { labels } });
  return {
    metadata: { name: hashedName([sandbox.name, resource.name, phase, step.name]), labels },
    spec: {
      suspend: phase === "delete",
      backoffLimit: phase === "delete" ? 1 : 0,
      activeDeadlineSeconds: seconds,
      template,
    },
  };
}

function podTemplate(setting: StepContext, phase: Phase, { name, inputs }: PluginStep): object {
  const { sandbox, resource, isRestricted } = setting;
  const secrets = { steps: stepsSecretName(setting), outputs: resourceObjectName(sandbox.name, resource.name) };
  const source = ({ name, valueFromStep: from }: StepInput): { volume: keyof typeof secrets; key: string } =>
    from ? { volume: "outputs", key: `${from.name}.${from.output}` } : { volume: "steps", key: `param.${name}` };
  const given = inputs.map((input) => ({ ...input.as, ...source(input) }));
  const variables = {
    ...sandboxVariables(sandbox),
    DEVTUNNEL_RESOURCE_NAME: resource.name,
    SIGNADOT_RESOURCE_NAME: resource.name,
  };
  const container = {
    name: STEP_CONTAINER,
    image: resource.steps.runner.image,
    command: ["sh", "-c", phase === "create" ? RUN_AND_STAY : SCRIPT],
    env: [
      ...Object.entries(variables).map(([name, value]) => ({ name, value })),
      ...given.flatMap(({ env, volume, key }) =>
        env ? { name: env, valueFrom: { secretKeyRef: { name: secrets[volume], key } } } : [],
      ),
    ],
    volumeMounts: [
      { name: "devtunnel-script", mountPath: "/devtunnel/script", readOnly: true },
      { name: "devtunnel-state", mountPath: "/devtunnel/state" },
      ...given.flatMap(({ path, volume, key }) =>
        path ? { name: `devtunnel-${volume}`, mountPath: path, subPath: key, readOnly: true } : [],
      ),
    ],
    terminationMessagePolicy: "FallbackToLogsOnError",
    ...(phase === "create" && {
      readinessProbe: { exec: { command: ["sh", "-c", `test -e ${DONE}`] }, periodSeconds: 1, timeoutSeconds: 10 },
    }),
    ...(isRestricted && { securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ["ALL"] } } }),
  };
  const script = { secretName: secrets.steps, defaultMode: 0o555, items: [{ key: `${phase}.${name}`, path: "run" }] };
  const mounted = new Set(given.flatMap(({ path, volume }) => (path ? volume : [])));
  return {
    spec: {
      restartPolicy: "Never",
      enableServiceLinks: false,
      containers: [container],
      volumes: [
        { name: "devtunnel-script", secret: script },
        { name: "devtunnel-state", emptyDir: {} },
        ...[...mounted].map((volume) => ({ name: `devtunnel-${volume}`, secret: { secretName: secrets[volume] } })),
      ],
      ...(isRestricted && {
        securityContext: { runAsNonRoot: true, runAsUser: USER_ID, seccompProfile: { type: "RuntimeDefault" } },
      }),
    },
  };
}
