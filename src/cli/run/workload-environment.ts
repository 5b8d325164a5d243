import { resolve } from "node:path";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import { findDaemon } from "../connect/attach.ts";
import { kubeConfigForCommand } from "../connect/connection-config.ts";
import { withKube } from "../connect/resolve-config.ts";
import { note, withSpinner } from "../output/terminal.ts";
import { requestAccountToken } from "./environment/account-token.ts";
import { type ContainerEnvironment, readEnvironment } from "./environment/environment.ts";
import { FILES_VARIABLE, localPath, pathVariables, writeFileTree } from "./environment/file-tree.ts";
import type { ServiceLinkStyle } from "./environment/service-links.ts";
import type { Variables } from "./environment/variables.ts";
import { type ChosenContainer, chooseWorkload, type WorkloadFlags } from "./workload.ts";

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
