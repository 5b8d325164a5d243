import type { Cluster } from "../../../shared/kube/cluster.ts";
import { withVariable } from "../../../shared/resources/workload/pod-template.ts";
import { ConfigSources, Unavailable } from "./config-sources.ts";
import { downwardReader } from "./downward-api.ts";
import { isMachineVariable, nameMatcher } from "./machine-variables.ts";
import type { EnvVar, PodContainer, PodModel, TokenProjection } from "./pod-spec.ts";
import { type ServiceLinkStyle, serviceLinks } from "./service-links.ts";
import { type VariableLookups, type Variables, variablesOf } from "./variables.ts";
import { type ContainerFiles, DEFAULT_FILE_MODE, filesOf, replaceEntry, type VolumeLookups } from "./volumes.ts";

interface EnvironmentOptions {
  /** Patterns of variables to take although they belong to the container's machine. */
  include: string[];
  exclude: string[];
  serviceLinks: ServiceLinkStyle;
  secrets: boolean;
  files: boolean;
  changes?: EnvironmentChanges | undefined;
  /** Left out: the files have no service account token. */
  requestToken?: ((projection: TokenProjection) => Promise<Buffer>) | undefined;
}

/** What a local process gets of a container. */
export interface ContainerEnvironment {
  variables: Variables;
  files: ContainerFiles;
  /** The names of the variables that stayed with the container's machine. */
  machineVariables: string[];
  /** What else is left out, by the reason. */
  omitted: Map<string, string[]>;
}

const NO_TOKEN = new Unavailable("a service account's token is made only with --service-account-token");

export async function readEnvironment(
  cluster: Cluster,
  pod: PodModel,
  container: PodContainer,
  wanted: EnvironmentOptions,
): Promise<ContainerEnvironment> {
  const [isIncluded, isExcluded] = [nameMatcher(wanted.include), nameMatcher(wanted.exclude)];
  const { changes = { variables: [], files: [] } } = wanted;
  const omitted = new Map<string, string[]>();
  const lookups: VolumeLookups = {
    sources: new ConfigSources(cluster, pod.metadata.namespace, wanted),
    downward: downwardReader(cluster, pod, container),
    token: wanted.requestToken ?? (async () => NO_TOKEN),
    omit(what, { reason }) {
      if (!isExcluded(what)) omitted.set(reason, [...new Set(omitted.get(reason)).add(what)]);
    },
  };

  const found = await serviceLinks(cluster, pod, wanted.serviceLinks);
  if (found instanceof Unavailable) lookups.omit("the Services' variables", found);
  const links: Variables = found instanceof Unavailable ? new Map() : found;
  const declared = await variablesOf(withChangedVariables(container, changes.variables), links, lookups);
  const all: Variables = new Map([...links, ...declared]);
  const files: ContainerFiles = wanted.files ? await filesOf(pod, container, all, lookups) : new Map();
  if (wanted.files) await changeFiles(files, changes.files, lookups);

  const byName = (some: Variables): [string, Buffer][] => [...some].sort(([a], [b]) => (a < b ? -1 : 1));
  const linked = wanted.serviceLinks === "none" ? [] : byName(links).filter(([name]) => !declared.has(name));
  const variables: Variables = new Map();
  const ofMachine: string[] = [];
  for (const [name, value] of [...byName(declared), ...linked]) {
    if (isExcluded(name) || isDeleted(name, changes.variables)) continue;
    if (isIncluded(name) || !isMachineVariable(name, value)) variables.set(name, value);
    else ofMachine.push(name);
  }
  return { variables, files, machineVariables: ofMachine, omitted };
}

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
