import { resolve } from "node:path";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import type { ServiceRouting } from "../../shared/resources/intercept/service-spec.ts";
import { usageError } from "../../shared/util/errors.ts";
import { parseService, type ServiceArgument } from "../arguments.ts";
import type { GlobalOptions } from "../command.ts";
import { findDaemon } from "../connect/attach.ts";
import { kubeConfigForCommand } from "../connect/connection-config.ts";
import { withKube } from "../connect/resolve-config.ts";
import { note, withSpinner } from "../output/terminal.ts";
import { type ContainerEnvironment, type EnvironmentChanges, readEnvironment } from "./environment/environment.ts";
import { FILES_VARIABLE, localPath, pathVariables, writeFileTree } from "./environment/file-tree.ts";
import type { PodContainer } from "./environment/pod-spec.ts";
import type { ServiceLinkStyle } from "./environment/service-links.ts";
import {
  chooseContainer,
  declaredService,
  type SourceWorkload,
  sourceBehindService,
  sourceByReference,
} from "./environment/source-workload.ts";
import type { Variables } from "./environment/variables.ts";
import { requestAccountToken } from "./environment/volumes.ts";

export interface WorkloadFlags extends GlobalOptions {
  /** A Service, or a workload as `TYPE/NAME`. */
  service?: string | undefined;
  from?: string | undefined;
  sandbox?: string | undefined;
  workload?: string | undefined;
  local?: string | undefined;
  container?: string | undefined;
}

/** The container that a command stands in for. */
export interface ChosenContainer {
  source: SourceWorkload;
  container: PodContainer;
  /** The Service, if it was named by one. */
  service?: ServiceRouting | undefined;
  sandbox?: { workload: string; changes: EnvironmentChanges; variables: Record<string, string> };
}

/** The Service that the flags name, unless they name a workload. */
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
  const { source: subject, container } = chosen;
  const others = subject.pod.spec.containers.filter((each) => each !== container).map(({ name }) => name);
  if (others.length > 0 && flags.container === undefined) {
    note(`Using the container ${container.name} of ${subject.name}. --container can choose ${others.join(" or ")}.`);
  }
  return chosen;
}

async function chooseFromCluster(client: KubeClient, usual: string, flags: WorkloadFlags): Promise<ChosenContainer> {
  const named = namedService(flags);
  const namespace = named?.namespace ?? usual;
  const service = named && (await declaredService(client, namespace, named.service));
  const subject =
    named && service && flags.from === undefined
      ? await sourceBehindService(client, namespace, named.service, service)
      : await sourceByReference(client, namespace, flags.from ?? flags.service ?? "");
  return { source: subject, service, container: chooseContainer(subject.pod, flags.container, service?.ports) };
}

async function chooseFromSandbox(
  client: KubeClient,
  namespace: string,
  flags: WorkloadFlags,
): Promise<ChosenContainer> {
  const [
    { readSandbox },
    { sandboxVariables },
    {
      sandboxChangesFor: changesFor,
      localSpecOf: localOf,
      sandboxSourceWorkload: sandboxSubject,
      chooseSandboxWorkload: workloadIn,
    },
  ] = await Promise.all([
    import("../../shared/protocol/sandbox/record.ts"),
    import("../sandbox/variables.ts"),
    import("./environment/sandbox-changes.ts"),
  ]);
  const sandbox = await readSandbox(client, namespace, flags.sandbox ?? "");
  const workload = workloadIn(sandbox, flags.workload ?? flags.local);
  const subject = await sandboxSubject(client, sandbox, workload);
  const mapped = localOf(sandbox, workload)?.mappings;
  const container = chooseContainer(subject.pod, flags.container, mapped);
  const isMain = container === chooseContainer(subject.pod, undefined, mapped);
  const changes = await changesFor(client, sandbox, workload, { name: container.name, isMain });
  return {
    source: subject,
    container,
    sandbox: { workload: workload.name, changes, variables: sandboxVariables(sandbox) },
  };
}

export interface EnvironmentFlags extends WorkloadFlags {
  include?: string[];
  exclude?: string[];
  serviceLinks?: ServiceLinkStyle;
  secrets?: boolean;
  serviceAccountToken?: boolean;
  localPaths?: boolean;
}

export type WorkloadEnvironment = ContainerEnvironment & ChosenContainer;

/** Needs no connection. If there is one, and the flags name no cluster, it reads from the connection's. */
export async function readWithoutTunnel(
  flags: EnvironmentFlags,
  { files }: { files: boolean },
): Promise<WorkloadEnvironment> {
  const choice = await kubeConfigForCommand(flags, await findDaemon());
  return withKube(choice, ({ client, target }) => readWorkload(client, target.namespace, flags, { files }));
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
    const { source: subject, container, sandbox } = chosen;
    const own = Object.entries(sandbox?.variables ?? {}).map(([name, value]) => ({ name, source: { value } }));
    const environment = await readEnvironment(client, subject.pod, container, {
      ...{ exclude, serviceLinks, secrets, files },
      include: [...include, ...own.map(({ name }) => name)],
      changes: sandbox && { ...sandbox.changes, variables: [...own, ...sandbox.changes.variables] },
      requestToken: flags.serviceAccountToken
        ? (projection) => requestAccountToken(client, subject.pod, projection)
        : undefined,
    });
    return { ...chosen, ...environment };
  });
}

/** The variables for a process that finds the workload's files in `folder`. */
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

export function noteMachineVariables({ machineVariables: ofMachine }: ContainerEnvironment): void {
  const isApiServers = (name: string): boolean => name.startsWith("KUBERNETES_");
  const names = new Set(ofMachine.map((name) => (isApiServers(name) ? "KUBERNETES_*" : name)));
  if (names.size > 0)
    note(`Left out, since they belong to the container's machine: ${[...names].join(", ")}. --include NAME takes one.`);
}

export function noteOmissions({ omitted }: ContainerEnvironment): void {
  for (const [reason, what] of omitted) note(`Left out, since ${reason}: ${what.join(", ")}.`);
}
