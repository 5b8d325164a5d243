// Reproduces on this machine what the kubelet gives a container: its environment variables (variables.ts) and the files
// of its volumes (volumes.ts). `run`, `env` and `sandbox get-files` use it.
import type { Cluster } from "../../../shared/kube/cluster.ts";
import { withVariable } from "../../../shared/resources/workload/pod-template.ts";
import { ConfigSources, Unavailable } from "./config-sources.ts";
import { downwardReader } from "./downward-api.ts";
import { isMachineVariable, nameMatcher } from "./machine-variables.ts";
import type { EnvVar, PodContainer, PodModel, TokenProjection } from "./pod-spec.ts";
import { type ServiceLinkStyle, serviceLinks } from "./service-links.ts";
import { type VariableLookups, type Variables, variablesOf } from "./variables.ts";
import { type ContainerFiles, DEFAULT_FILE_MODE, filesOf, replaceEntry, type VolumeLookups } from "./volumes.ts";

export interface EnvironmentChange {
  /** A variable's name, or a file's absolute path. */
  name: string;
  /** The new value. It is undefined if the variable or file is deleted. */
  source: Pick<EnvVar, "value" | "valueFrom"> | undefined;
}

/** The changes that a sandbox makes to the pod's variables and files. */
export interface EnvironmentChanges {
  variables: EnvironmentChange[];
  files: EnvironmentChange[];
}

interface EnvironmentOptions {
  /** Name patterns of the variables to keep even though they are machine variables. See machine-variables.ts. */
  include: string[];
  exclude: string[];
  serviceLinks: ServiceLinkStyle;
  secrets: boolean;
  files: boolean;
  changes?: EnvironmentChanges | undefined;
  /** Requests a service account token. Without it, the token's file is left out. */
  requestToken?: ((projection: TokenProjection) => Promise<Buffer>) | undefined;
}

/** The variables and files of a container, as a local process gets them. */
export interface ContainerEnvironment {
  variables: Variables;
  files: ContainerFiles;
  /** The names of the variables that were left out because they describe the container's machine. */
  machineVariables: string[];
  /** The other variables and files that were left out, grouped by the reason. */
  omitted: Map<string, string[]>;
}

const NO_TOKEN = new Unavailable("a service account's token is made only with --service-account-token");

export async function readEnvironment(
  cluster: Cluster,
  pod: PodModel,
  container: PodContainer,
  options: EnvironmentOptions,
): Promise<ContainerEnvironment> {
  const [isIncluded, isExcluded] = [nameMatcher(options.include), nameMatcher(options.exclude)];
  const { changes = { variables: [], files: [] } } = options;
  const omitted = new Map<string, string[]>();
  const lookups: VolumeLookups = {
    sources: new ConfigSources(cluster, pod.metadata.namespace, options),
    downward: downwardReader(cluster, pod, container),
    token: options.requestToken ?? (async () => NO_TOKEN),
    omit(what, { reason }) {
      if (!isExcluded(what)) omitted.set(reason, [...new Set(omitted.get(reason)).add(what)]);
    },
  };

  const found = await serviceLinks(cluster, pod, options.serviceLinks);
  if (found instanceof Unavailable) lookups.omit("the Services' variables", found);
  const links: Variables = found instanceof Unavailable ? new Map() : found;
  const declared = await variablesOf(withChangedVariables(container, changes.variables), links, lookups);
  const all: Variables = new Map([...links, ...declared]);
  const files: ContainerFiles = options.files ? await filesOf(pod, container, all, lookups) : new Map();
  if (options.files) await changeFiles(files, changes.files, lookups);

  const byName = (some: Variables): [string, Buffer][] => [...some].sort(([a], [b]) => (a < b ? -1 : 1));
  const linked = options.serviceLinks === "none" ? [] : byName(links).filter(([name]) => !declared.has(name));
  const variables: Variables = new Map();
  const machineVariables: string[] = [];
  for (const [name, value] of [...byName(declared), ...linked]) {
    if (isExcluded(name) || isDeleted(name, changes.variables)) continue;
    if (isIncluded(name) || !isMachineVariable(name, value)) variables.set(name, value);
    else machineVariables.push(name);
  }
  return { variables, files, machineVariables, omitted };
}

export function withChangedVariables(container: PodContainer, changes: EnvironmentChange[]): PodContainer {
  let { env } = container;
  for (const { name, source } of changes) env = withVariable(env, name, source);
  return { ...container, env };
}

/** Whether the last change to this variable deletes it. That also removes a variable that comes from `envFrom`. */
function isDeleted(name: string, changes: EnvironmentChange[]): boolean {
  const last = changes.findLast((change) => change.name === name);
  return last !== undefined && !last.source;
}

async function changeFiles(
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
    // If the change refers to an optional key that is missing, the pod's own file stays.
    else if (data || !source) replaceEntry(files, path, undefined);
  }
}
