import * as v from "valibot";
import { suggest } from "../../base/suggest.ts";
import { DEPLOYMENTS, type Workload } from "../../kube/objects.ts";
import { copyOfPod } from "../../workload/pod-copy.ts";
import { below, type Fault } from "../declared.ts";
import { FORK_LABEL, FORK_OF_LABEL, forkName } from "../names.ts";
import { partLabels } from "../parts.ts";
import { applyPatch } from "../patches.ts";
import { outputSecret, type Shape, type StoredSandbox, shapeOf } from "../record.ts";
import type { EnvChange, Fork, WorkloadRef } from "../spec.ts";
import { FORK_FIELD } from "../spec-checks.ts";

type Labels = Record<string, string>;
type Container = Workload["spec"]["template"]["spec"]["containers"][number];

export interface ForkContext extends Pick<StoredSandbox, "name" | "resources" | "routingKey"> {
  /** Where another fork of the sandbox answers. */
  addressOf(forkOf: WorkloadRef): { Host: string; Port: number | undefined };
}

export interface ForkPlan {
  /** Its name in the sandbox. */
  workload: string;
  /** Of its Service and its Deployment. */
  name: string;
  namespace: string;
  labels: Labels;
  podLabels: Labels;
  shape: Shape;
  /** The Deployment's. */
  spec: { replicas: number; [field: string]: unknown };
}

const DEFAULT_CONTAINER = "kubectl.kubernetes.io/default-container";
const Strings = v.nullish(v.record(v.string(), v.string()), () => ({}));
const Items = v.nullish(v.array(v.looseObject({ name: v.string() })), () => []);

/** A Deployment that runs one copy of the original's pod, which no other Service selects. */
export function planFork(original: Workload, fork: Fork, context: ForkContext, fault: Fault): ForkPlan {
  const { namespace } = fork.forkOf;
  const workload = fork.name ?? fork.forkOf.name;
  const name = forkName(context.name, workload);
  const { spec } = customised(original, fork, context, below(fault, "customizations"));

  const usual = original.spec.template.metadata.labels;
  const { labels: kept, annotations, spec: pod } = copyOfPod(spec, usual);
  const labels = { ...partLabels(context.name, "fork"), [FORK_LABEL]: name };
  const forkOf = fork.forkOf.name.slice(0, 63).replace(/[.-]+$/, "");
  const podLabels = { ...kept, ...labels, [FORK_OF_LABEL]: forkOf };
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

export function mainContainer({ spec: { template } }: Workload): Container | undefined {
  const named = v.parse(Strings, template.metadata.annotations)[DEFAULT_CONTAINER];
  return template.spec.containers.find(({ name }) => name === named) ?? template.spec.containers[0];
}

/** Images first, then variables, then the patch. */
function customised(original: Workload, { customizations }: Fork, context: ForkContext, fault: Fault): Workload {
  const copy = structuredClone(original);
  copy.spec.replicas = 1;
  const { containers, initContainers } = copy.spec.template.spec;
  const all = [...containers, ...initContainers];
  const container = (name: string | undefined, ...keys: [string, number]): Container => {
    const found = name === undefined ? mainContainer(copy) : all.find((each) => each.name === name);
    if (found) return found;
    const hint = suggest(
      name ?? "",
      all.map((each) => each.name),
    );
    throw fault([...keys, "container"], `names no container of ${original.metadata.name}`, hint);
  };
  const set = (target: Container, name: string, source: object | undefined): void => {
    const variables = v.parse(Items, target.env);
    const index = variables.findLastIndex((each) => each.name === name);
    // A variable keeps its place, since `$(NAME)` sees only those before it.
    if (source) variables[index < 0 ? variables.length : index] = { name, ...source };
    target.env = source ? variables : variables.filter((each) => each.name !== name);
  };

  for (const [index, each] of customizations.images.entries())
    container(each.container, "images", index).image = each.image;
  for (const [name, value] of Object.entries(sandboxVariables(context)))
    set(container(undefined, "env", 0), name, { value });
  for (const [index, each] of customizations.env.entries()) {
    set(container(each.container, "env", index), each.name, sourceOf(each, context, below(fault, "env", index)));
  }
  if (!customizations.patch) return copy;
  const patched = v.safeParse(DEPLOYMENTS.schema, applyPatch(copy, customizations.patch, below(fault, "patch")));
  if (patched.success) return structuredClone(patched.output);
  throw fault(["patch", "value"], `leaves ${v.getDotPath(patched.issues[0]) ?? "the workload"} invalid`);
}

/** Lets a fork put the key on what it sends of its own accord, such as messages and callbacks. */
export function sandboxVariables({
  name,
  routingKey,
}: Pick<StoredSandbox, "name" | "routingKey">): Record<string, string> {
  return {
    DEVTUNNEL_SANDBOX_NAME: name,
    DEVTUNNEL_ROUTING_KEY: routingKey,
    SIGNADOT_SANDBOX_NAME: name,
    SIGNADOT_SANDBOX_ROUTING_KEY: routingKey,
  };
}

function sourceOf(
  { operation, value = "", valueFrom = {} }: EnvChange,
  context: ForkContext,
  fault: Fault,
): object | undefined {
  const { configMap, secret, resource, fork } = valueFrom;
  if (operation === "delete") return undefined;
  if (configMap) return { valueFrom: { configMapKeyRef: configMap } };
  if (secret) return { valueFrom: { secretKeyRef: secret } };
  if (resource) return { valueFrom: { secretKeyRef: outputSecret(context, resource) } };
  if (!fork) return { value };
  const address = context.addressOf(fork.forkOf);
  const field = (_: string, name: keyof typeof address): string => {
    if (address[name] !== undefined) return String(address[name]);
    throw fault(["valueFrom", "fork", "expression"], `asks for a port, and ${fork.forkOf.name} declares none`);
  };
  return { value: fork.expression.replace(FORK_FIELD, field) };
}
