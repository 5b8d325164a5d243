import * as v from "valibot";
import { DEPLOYMENTS, type Workload } from "../../../shared/kube/objects.ts";
import { FORK_LABEL, forkObjectName, forkOfLabel } from "../../../shared/protocol/sandbox/names.ts";
import { shapeOf, type WorkloadShape } from "../../../shared/protocol/sandbox/record.ts";
import type { ForkSpec } from "../../../shared/protocol/sandbox/spec.ts";
import { partLabels } from "../../../shared/resources/sandbox.ts";
import { mainContainer, type TemplateContainer, withVariable } from "../../../shared/resources/workload/containers.ts";
import { copyOfPod } from "../../../shared/resources/workload/pod-template.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import { type FieldErrorFactory, underField } from "../declared.ts";
import { applyForkPatch } from "../patches.ts";
import { type ChangeContext, envSourceOf, sandboxVariables } from "../variables.ts";

type Labels = Record<string, string>;

type ForkContext = ChangeContext & { routingKey: string };

export interface ForkPlan {
  /** Its name in the sandbox. */
  workload: string;
  /** Of its Service and its Deployment. */
  name: string;
  namespace: string;
  labels: Labels;
  podLabels: Labels;
  shape: WorkloadShape;
  /** The Deployment's. */
  spec: { replicas: number; [field: string]: unknown };
}

const Items = v.nullish(v.array(v.looseObject({ name: v.string() })), () => []);

/** A Deployment that runs one copy of the original's pod, which no other Service selects. */
export function planFork(original: Workload, fork: ForkSpec, context: ForkContext, fault: FieldErrorFactory): ForkPlan {
  const { namespace } = fork.forkOf;
  const workload = fork.name ?? fork.forkOf.name;
  const name = forkObjectName(context.name, workload);
  const { spec } = applyCustomizations(original, fork, context, underField(fault, "customizations"));

  const usual = original.spec.template.metadata.labels;
  const { labels: kept, annotations, spec: pod } = copyOfPod(spec, usual);
  const labels = { ...partLabels(context.name, "fork"), [FORK_LABEL]: name };
  const podLabels = { ...kept, ...labels, ...forkOfLabel(fork.forkOf.name) };
  if (pod.hostNetwork)
    throw fault(["forkOf"], "uses the node's network, where a fork would get the original's requests");
  return {
    workload,
    name,
    namespace,
    labels,
    podLabels,
    shape: shapeOf(usual, pod),
    spec: {
      replicas: spec.replicas ?? 1,
      revisionHistoryLimit: 1,
      selector: { matchLabels: { [FORK_LABEL]: name } },
      template: {
        metadata: { labels: podLabels, annotations },
        spec: pod,
      },
    },
  };
}

/** Images first, then variables, then the patch. */
function applyCustomizations(
  original: Workload,
  { customizations }: ForkSpec,
  context: ForkContext,
  fault: FieldErrorFactory,
): Workload {
  const copy = structuredClone(original);
  copy.spec.replicas = 1;
  const { containers, initContainers } = copy.spec.template.spec;
  const all = [...containers, ...initContainers];
  const container = (name: string | undefined, ...keys: [string, number]): TemplateContainer => {
    const found = name === undefined ? mainContainer(copy) : all.find((each) => each.name === name);
    if (found) return found;
    const hint = suggest(
      name ?? "",
      all.map((each) => each.name),
    );
    throw fault([...keys, "container"], `names no container of ${original.metadata.name}`, hint);
  };
  const set = (target: TemplateContainer, name: string, source: object | undefined): void => {
    target.env = withVariable(v.parse(Items, target.env), name, source);
  };

  for (const [index, each] of customizations.images.entries())
    container(each.container, "images", index).image = each.image;
  for (const [name, value] of Object.entries(sandboxVariables(context)))
    set(container(undefined, "env", 0), name, { value });
  for (const [index, each] of customizations.env.entries()) {
    const noPort = (workload: string): Error =>
      fault(["env", index, "valueFrom", "fork", "expression"], `asks for a port, and ${workload} declares none`);
    set(container(each.container, "env", index), each.name, envSourceOf(each, context, noPort));
  }
  if (!customizations.patch) return copy;
  const patched = v.safeParse(
    DEPLOYMENTS.schema,
    applyForkPatch(copy, customizations.patch, underField(fault, "patch")),
  );
  if (patched.success) return structuredClone(patched.output);
  throw fault(["patch", "value"], `leaves ${v.getDotPath(patched.issues[0]) ?? "the workload"} invalid`);
}
