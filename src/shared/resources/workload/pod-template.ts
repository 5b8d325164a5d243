import * as v from "valibot";
import type { Workload } from "../../kube/objects.ts";

export type TemplateContainer = Workload["spec"]["template"]["spec"]["containers"][number];

/** The annotation that names the container which kubectl takes unless told another. */
export const DEFAULT_CONTAINER = "kubectl.kubernetes.io/default-container";

const Annotations = v.nullish(v.record(v.string(), v.string()), () => ({}));

export function mainContainer({ spec: { template } }: Workload): TemplateContainer | undefined {
  const named = v.parse(Annotations, template.metadata.annotations)[DEFAULT_CONTAINER];
  return template.spec.containers.find(({ name }) => name === named) ?? template.spec.containers[0];
}

/** Without `source`, it is deleted. A variable keeps its place, since `$(NAME)` sees only those before it. */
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

/** Labels that switch on a sidecar or a cloud identity, and that nobody selects pods by. */
const FEATURE_LABELS =
  /^(sidecar\.istio\.io\/inject|istio\.io\/(rev|dataplane-mode)|kuma\.io\/sidecar-injection|azure\.workload\.identity\/use)$/;
const list = <S extends v.GenericSchema>(item: S) => v.nullish(v.array(item), () => []);
const Strings = v.nullish(v.record(v.string(), v.string()), () => ({}));
const Volumes = list(v.looseObject({ name: v.string() }));
const Claims = list(v.looseObject({ metadata: v.object({ name: v.string() }), spec: v.unknown() }));

/**
 * A workload's pod, to run beside the original. It has none of the `usual` labels, so that no Service, present or
 * future, sends it requests, and no controller or disruption budget counts it. That cannot help on the node's network.
 */
export function copyOfPod(
  { template, volumeClaimTemplates }: Pick<Workload["spec"], "template"> & { volumeClaimTemplates?: unknown },
  usual: Labels = template.metadata.labels,
): PodCopy {
  const { metadata, spec: pod } = structuredClone(template);
  const kept = Object.entries(metadata.labels).filter(
    ([key, value]) => FEATURE_LABELS.test(key) || usual[key] !== value,
  );
  const annotations = v.parse(Strings, metadata.annotations);
  redirectLabelFields(pod, metadata.labels, annotations);

  for (const container of [...pod.initContainers, ...pod.containers]) {
    // A port of the node is the original's, and the tail of the log is what tells why a copy keeps ending.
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

/** A variable or file that shows one of the pod's labels goes on showing the original's value, from an annotation. */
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
