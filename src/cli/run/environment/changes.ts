import { withVariable } from "../../../shared/resources/workload/containers.ts";
import type { Container, EnvVar } from "./pod-spec.ts";
import { Unavailable } from "./sources.ts";
import type { Lookups } from "./variables.ts";
import { DEFAULT_MODE, type Files, place } from "./volumes.ts";

export interface Change {
  /** A variable's name, or a file's absolute path. */
  name: string;
  /** Left out: it is deleted. */
  source: Pick<EnvVar, "value" | "valueFrom"> | undefined;
}

/** What a sandbox wants different from the pod. */
export interface Changes {
  variables: Change[];
  files: Change[];
}

export function withChangedVariables(container: Container, changes: Change[]): Container {
  let { env } = container;
  for (const { name, source } of changes) env = withVariable(env, name, source);
  return { ...container, env };
}

/** Whether the last change to this variable deletes it, which also goes for one from `envFrom`. */
export function isDeleted(name: string, changes: Change[]): boolean {
  const last = changes.findLast((change) => change.name === name);
  return last !== undefined && !last.source;
}

export async function changeFiles(files: Files, changes: Change[], { sources, omit }: Lookups): Promise<void> {
  for (const { name: path, source } of changes) {
    const { configMapKeyRef, secretKeyRef } = source?.valueFrom ?? {};
    const ref = configMapKeyRef ?? secretKeyRef;
    const data = ref
      ? await sources.value(configMapKeyRef ? "ConfigMap" : "Secret", ref, { binary: true })
      : source && Buffer.from(source.value ?? "");
    if (data instanceof Unavailable) omit(path, data);
    if (data instanceof Buffer) place(files, path, { data, mode: DEFAULT_MODE });
    // An optional key that is missing leaves the pod's own file.
    else if (data || !source) place(files, path, undefined);
  }
}
