// Edits and copies the pod template of a workload, for forks and for `run --in-cluster`.
import * as v from "valibot";
import type { Workload } from "../../kube/objects.ts";

export type TemplateContainer = Workload["spec"]["template"]["spec"]["containers"][number];

/** The annotation that names the container which kubectl uses by default. */
export const DEFAULT_CONTAINER = "kubectl.kubernetes.io/default-container";

const Strings = v.nullish(v.record(v.string(), v.string()), () => ({}));

export function mainContainer({ spec: { template } }: Workload): TemplateContainer | undefined {
  const named = v.parse(Strings, template.metadata.annotations)[DEFAULT_CONTAINER];
  return template.spec.containers.find(({ name }) => name === named) ?? template.spec.containers[0];
}

/**
 * Returns `env` with the variable set, or removed if `source` is undefined. An existing variable keeps its position,
 * because a `$(NAME)` reference sees only the variables before it.
 */
export function withVariable<T extends { name: string }, Source extends object>(
  env: T[],
  name: string,
  source: Source | undefined,
): (T | ({ name: string } & Source))[] {
  if (!source) return env.filter((each) => each.name !== name);
  const index = env.findLastIndex((each) => each.name === name);
  const variable = { name, ...source };
  return index < 0 ? [...env, variable] : env.map((each, at) => (at === index ? variable : each));
}

type Labels = Record<string, string>;
type PodSpec = Workload["spec"]["template"]["spec"];

interface PodCopy {
  labels: Labels;
  annotations: Labels;
  spec: PodSpec;
}

/** Labels that turn on a sidecar or a cloud identity. A copy of a pod keeps them, since nobody selects pods by them. */
const FEATURE_LABELS =
  /^(sidecar\.istio\.io\/inject|istio\.io\/(rev|dataplane-mode)|kuma\.io\/sidecar-injection|azure\.workload\.identity\/use)$/;
const list = <S extends v.GenericSchema>(item: S) => v.nullish(v.array(item), () => []);
const Volumes = list(v.looseObject({ name: v.string() }));
const Claims = list(v.looseObject({ metadata: v.object({ name: v.string() }), spec: v.unknown() }));

/**
 * Copies a workload's pod template, to run beside the original. The copy drops `originalLabels`, so no Service, present
 * or future, sends it requests, and no controller or PodDisruptionBudget counts it. That does not isolate a pod with
 * `hostNetwork`, which callers must refuse.
 */
export function copyOfPod(
  { template, volumeClaimTemplates }: Pick<Workload["spec"], "template"> & { volumeClaimTemplates?: unknown },
  originalLabels: Labels = template.metadata.labels,
): PodCopy {
  const { metadata, spec: pod } = structuredClone(template);
  const kept = Object.entries(metadata.labels).filter(
    ([key, value]) => FEATURE_LABELS.test(key) || originalLabels[key] !== value,
  );
  const annotations = v.parse(Strings, metadata.annotations);
  redirectLabelFields(pod, metadata.labels, annotations);

  for (const container of [...pod.initContainers, ...pod.containers]) {
    // The original may hold the host port already. The termination message policy below puts the end of the log in the
    // pod's status, which lets us tell the user why a copy keeps crashing.
    for (const port of container.ports) port.hostPort = undefined;
    container.terminationMessagePolicy = "FallbackToLogsOnError";
  }
  const claims = v.parse(Claims, volumeClaimTemplates).map((claim) => ({
    name: claim.metadata.name,
    ephemeral: { volumeClaimTemplate: { spec: claim.spec } },
  }));
  const volumes = v.parse(Volumes, pod.volumes).filter((volume) => !claims.some((claim) => claim.name === volume.name));
  return {
    labels: Object.fromEntries(kept),
    annotations,
    spec: { ...pod, subdomain: undefined, volumes: [...volumes, ...claims] },
  };
}

/**
 * The copy loses its labels, but a variable or file may read one through the downward API. This stores each such label
 * in an annotation and points the reference there, so the program sees the original's value.
 */
function redirectLabelFields(value: unknown, labels: Labels, annotations: Labels): void {
  if (typeof value !== "object" || value === null) return;
  for (const item of Object.values(value)) redirectLabelFields(item, labels, annotations);
  if (!("fieldPath" in value) || typeof value.fieldPath !== "string") return;
  const [, key = ""] = /^metadata\.labels\['(.*)'\]$/.exec(value.fieldPath) ?? [];
  if (!Object.hasOwn(labels, key)) return;
  const annotation = `devtunnel/label-${Object.keys(labels).indexOf(key)}`;
  annotations[annotation] = labels[key] ?? "";
  value.fieldPath = `metadata.annotations['${annotation}']`;
}
