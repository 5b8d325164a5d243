import { withVariable } from "../../../shared/resources/workload/containers.ts";
import type { EnvVar, PodContainer } from "./pod-spec.ts";
import { Unavailable } from "./config-sources.ts";
import type { VariableLookups } from "./variables.ts";
import { type ContainerFiles, DEFAULT_FILE_MODE, replaceEntry } from "./volumes.ts";

export interface EnvironmentChange {
  /** A variable's name, or a file's absolute path. */
  name: string;
  /** Left out: it is deleted. */
  source: Pick<EnvVar, "value" | "valueFrom"> | undefined;
}

/** What a sandbox wants different from the pod. */
export interface EnvironmentChanges {
  variables: EnvironmentChange[];
  files: EnvironmentChange[];
}

export function withChangedVariables(container: PodContainer, changes: EnvironmentChange[]): PodContainer {
  let { env } = container;
  for (const { name, source } of changes) env = withVariable(env, name, source);
  return { ...container, env };
}

/** Whether the last change to this variable deletes it, which also goes for one from `envFrom`. */
export function isDeleted(name: string, changes: EnvironmentChange[]): boolean {
  const last = changes.findLast((change) => change.name === name);
  return last !== undefined && !last.source;
}

export async function changeFiles(
  files: ContainerFiles,
  changes: EnvironmentChange[],
  { sources, omit }: VariableLookups,
): Promise<void> {
  for (const { name: path, source } of changes) {
    const { configMapKeyRef, secretKeyRef } = source?.valueFrom ?? {};
    const ref = configMapKeyRef ?? secretKeyRef;
    const data = ref
      ? await sources.value(configMapKeyRef ? "ConfigMap" : "Secret", ref, { binary: true })
      : source && Buffer.from(source.value ?? "");
    if (data instanceof Unavailable) omit(path, data);
    if (data instanceof Buffer) replaceEntry(files, path, { data, mode: DEFAULT_FILE_MODE });
    // An optional key that is missing leaves the pod's own file.
    else if (data || !source) replaceEntry(files, path, undefined);
  }
}
