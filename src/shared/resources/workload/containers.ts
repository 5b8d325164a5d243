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
