// Chooses the workload and container from the flags of `run` or `env`, and reads their environment.
import { resolve } from "node:path";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import type { ServiceRouting } from "../../shared/resources/intercept/service-spec.ts";
import { usageError } from "../../shared/util/errors.ts";
import { parseService, type ServiceArgument } from "../arguments.ts";
import type { FlagValues, GlobalOptions } from "../command.ts";
import { findDaemon } from "../connect/attach.ts";
import { kubeConfigForCommand } from "../connect/connection-config.ts";
import { withKube } from "../connect/resolve-config.ts";
import { note, withSpinner } from "../output/terminal.ts";
import { type ContainerEnvironment, type EnvironmentChanges, readEnvironment } from "./environment/environment.ts";
import { FILES_VARIABLE, localPath, pathVariables, writeFileTree } from "./environment/file-tree.ts";
import type { PodContainer } from "./environment/pod-spec.ts";
import {
  chooseContainer,
  declaredService,
  type SourceWorkload,
  sourceBehindService,
  sourceByReference,
} from "./environment/source-workload.ts";
import type { Variables } from "./environment/variables.ts";
import { requestAccountToken } from "./environment/volumes.ts";
import type { READING_FLAGS, VARIABLE_FLAGS } from "./environment-flags.ts";

export interface WorkloadFlags extends GlobalOptions {
  /** The command's argument: the name of a Service, or a workload written as `TYPE/NAME`. */
  service?: string | undefined;
  from?: string | undefined;
  sandbox?: string | undefined;
  workload?: string | undefined;
  local?: string | undefined;
  container?: string | undefined;
}

/** The container whose environment the command gets. */
export interface ChosenContainer {
  source: SourceWorkload;
  container: PodContainer;
  /** The Service's own selector and ports, if the user named a Service. */
  service?: ServiceRouting | undefined;
  sandbox?: { workload: string; changes: EnvironmentChanges; variables: Record<string, string> };
}

/** Returns the Service that the flags name, or undefined if they name a workload or nothing. */
export function namedService({ service, namespace, from }: WorkloadFlags): ServiceArgument | undefined {
  if (service === undefined) return undefined;
  if (!service.includes("/") || /^(svc|services?)\//i.test(service)) return parseService(service, namespace);
  if (from !== undefined) throw usageError(`--from goes with a Service, and ${service} is a workload already.`);
  return undefined;
}

export async function chooseWorkload(
  client: KubeClient,
  namespace: string,
  flags: WorkloadFlags,
): Promise<ChosenContainer> {
  const chosen = await (flags.sandbox === undefined ? chooseFromCluster : chooseFromSandbox)(client, namespace, flags);
  const { source, container } = chosen;
  const others = source.pod.spec.containers.filter((each) => each !== container).map(({ name }) => name);
  if (others.length > 0 && flags.container === undefined) {
    note(`Using the container ${container.name} of ${source.name}. --container can choose ${others.join(" or ")}.`);
  }
  return chosen;
}

async function chooseFromCluster(
  client: KubeClient,
  defaultNamespace: string,
  flags: WorkloadFlags,
): Promise<ChosenContainer> {
  const named = namedService(flags);
  const namespace = named?.namespace ?? defaultNamespace;
  const service = named && (await declaredService(client, namespace, named.service));
  const source =
    named && service && flags.from === undefined
      ? await sourceBehindService(client, namespace, named.service, service)
      : await sourceByReference(client, namespace, flags.from ?? flags.service ?? "");
  return { source, service, container: chooseContainer(source.pod, flags.container, service?.ports) };
}

async function chooseFromSandbox(
  client: KubeClient,
  namespace: string,
  flags: WorkloadFlags,
): Promise<ChosenContainer> {
  // The sandbox code is loaded only when `--sandbox` is given.
  const [
    { readSandbox },
    { sandboxVariables },
    { sandboxChangesFor, localSpecOf, sandboxSourceWorkload, chooseSandboxWorkload },
  ] = await Promise.all([
    import("../../shared/protocol/sandbox/record.ts"),
    import("../sandbox/variables.ts"),
    import("./environment/sandbox-changes.ts"),
  ]);
  const sandbox = await readSandbox(client, namespace, flags.sandbox ?? "");
  const workload = chooseSandboxWorkload(sandbox, flags.workload ?? flags.local);
  const source = await sandboxSourceWorkload(client, sandbox, workload);
  const mapped = localSpecOf(sandbox, workload)?.mappings;
  const container = chooseContainer(source.pod, flags.container, mapped);
  const isMain = container === chooseContainer(source.pod, undefined, mapped);
  const changes = await sandboxChangesFor(client, sandbox, workload, { name: container.name, isMain });
  return {
    source,
    container,
    sandbox: { workload: workload.name, changes, variables: sandboxVariables(sandbox) },
  };
}

export type EnvironmentFlags = WorkloadFlags & Partial<FlagValues<[typeof READING_FLAGS, typeof VARIABLE_FLAGS]>>;

export type WorkloadEnvironment = ContainerEnvironment & ChosenContainer;

/**
 * Reads a workload's environment straight from the API server, with no agent or daemon. If a daemon is connected and
 * the flags name no cluster, it reads from the daemon's cluster.
 */
export async function readWithoutTunnel(
  flags: EnvironmentFlags,
  { files }: { files: boolean },
): Promise<WorkloadEnvironment> {
  const config = await kubeConfigForCommand(flags, await findDaemon());
  return withKube(config, ({ client, target }) => readWorkload(client, target.namespace, flags, { files }));
}

export function readWorkload(
  client: KubeClient,
  namespace: string,
  flags: EnvironmentFlags,
  { files }: { files: boolean },
): Promise<WorkloadEnvironment> {
  const { include = [], exclude = [], serviceLinks = "names", secrets = true } = flags;
  return withSpinner("Reading the workload", async () => {
    const chosen = await chooseWorkload(client, namespace, flags);
    const { source, container, sandbox } = chosen;
    const own = Object.entries(sandbox?.variables ?? {}).map(([name, value]) => ({ name, source: { value } }));
    const environment = await readEnvironment(client, source.pod, container, {
      ...{ exclude, serviceLinks, secrets, files },
      include: [...include, ...own.map(({ name }) => name)],
      changes: sandbox && { ...sandbox.changes, variables: [...own, ...sandbox.changes.variables] },
      requestToken: flags.serviceAccountToken
        ? (projection) => requestAccountToken(client, source.pod, projection)
        : undefined,
    });
    return { ...chosen, ...environment };
  });
}

/** Returns the variables for a process whose copy of the workload's files is in `folder`. */
export function variablesWithFiles(
  { variables, files }: ContainerEnvironment,
  folder: string,
  flags: EnvironmentFlags,
): Variables {
  const root = resolve(folder);
  const named = pathVariables(variables, files);
  const result = new Map(variables).set(FILES_VARIABLE, Buffer.from(root));
  if (flags.localPaths) {
    for (const name of named) {
      const path = String(variables.get(name));
      result.set(name, Buffer.from(localPath(root, path) + (path.endsWith("/") ? "/" : "")));
    }
  } else if (named.length > 0) {
    note(`The paths in ${named.join(", ")} are the container's. --local-paths points them at the copies here.`);
  }
  return result;
}

export function writeFiles({ files }: ContainerEnvironment, folder: string): void {
  writeFileTree(resolve(folder), files);
}

export function noteMachineVariables({ machineVariables }: ContainerEnvironment): void {
  const isApiServerVariable = (name: string): boolean => name.startsWith("KUBERNETES_");
  const names = new Set(machineVariables.map((name) => (isApiServerVariable(name) ? "KUBERNETES_*" : name)));
  if (names.size > 0)
    note(`Left out, since they belong to the container's machine: ${[...names].join(", ")}. --include NAME takes one.`);
}

export function noteOmissions({ omitted }: ContainerEnvironment): void {
  for (const [reason, what] of omitted) note(`Left out, since ${reason}: ${what.join(", ")}.`);
}
