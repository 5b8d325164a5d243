// Builds the Job that runs one step of a plugin. The scripts and the resource's parameters come from one Secret, and
// the outputs go to another, so that none of them appears in a Job, a pod or a log.
import { hashedName, resourceObjectName } from "../../../shared/protocol/sandbox/names.ts";
import type { SandboxResource } from "../../../shared/protocol/sandbox/spec.ts";
import { partLabels, STEP_LABEL } from "../../../shared/resources/sandbox.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { strategicMerge } from "../patches.ts";
import { overlayOf, type PluginSpec, type PluginStep, type StepInput } from "../plugins.ts";
import { sandboxVariables } from "../variables.ts";
import type { NewObject } from "./context.ts";

type Phase = "create" | "delete";

export interface ResourcePlan extends SandboxResource {
  steps: PluginSpec;
  /** The namespace in which the resource's steps run. */
  namespace: string;
}

export interface StepContext {
  sandbox: { name: string; routingKey: string };
  resource: ResourcePlan;
  /** Whether the namespace enforces the `restricted` Pod Security profile. If not, a step runs as its image's user. */
  isRestricted: boolean;
}

export const STEP_CONTAINER = "main";
export const DELETE_STEP_SECONDS = 300;

const SCRIPT = "/devtunnel/script/run";
const DONE = "/devtunnel/state/done";
const USER_ID = 1000;

/**
 * The command of a create step. After the script succeeds, the container keeps running so that the CLI can read the
 * output files from it. It creates the DONE file, which the readiness probe turns into a signal of success.
 */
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

/**
 * Builds a step's Job, which may run for `seconds`. A delete step's Job is created suspended, and its time starts when
 * the agent resumes it.
 */
export function stepJob(context: StepContext, phase: Phase, step: PluginStep, seconds: number): NewObject {
  const { sandbox, resource } = context;
  const labels = { ...partLabels(sandbox.name, "resource"), [STEP_LABEL]: phase };
  const overlay = overlayOf(
    resource.steps,
    (_, message) => new UserError(`The plugin's podTemplateOverlay ${message}.`),
  );
  const template = strategicMerge(strategicMerge(podTemplate(context, phase, step), overlay), { metadata: { labels } });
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

function podTemplate(context: StepContext, phase: Phase, { name, inputs }: PluginStep): object {
  const { sandbox, resource, isRestricted } = context;
  const secrets = { steps: stepsSecretName(context), outputs: resourceObjectName(sandbox.name, resource.name) };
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
