import { resolve } from "node:path";
import type { KubeClient } from "../../shared/kube/client.ts";
import { findDaemon } from "../connect/attach.ts";
import { meantChoice } from "../connect/connection-kube.ts";
import { withKube } from "../connect/kube-session.ts";
import { note, step } from "../output/terminal.ts";
import { requestToken } from "./environment/account-token.ts";
import { type Environment, readEnvironment } from "./environment/environment.ts";
import { FILES_VARIABLE, localPath, pathVariables, writeFileTree } from "./environment/file-tree.ts";
import type { LinkStyle } from "./environment/service-links.ts";
import type { Variables } from "./environment/variables.ts";
import { type Chosen, chooseWorkload, type WorkloadFlags } from "./workload-choice.ts";

export interface EnvironmentFlags extends WorkloadFlags {
  include?: string[];
  exclude?: string[];
  serviceLinks?: LinkStyle;
  secrets?: boolean;
  serviceAccountToken?: boolean;
  localPaths?: boolean;
}

export type Read = Environment & Chosen;

/** Needs no connection. If there is one, and the flags name no cluster, it reads from the connection's. */
export async function readWithoutTunnel(flags: EnvironmentFlags, { files }: { files: boolean }): Promise<Read> {
  const choice = await meantChoice(flags, await findDaemon());
  return withKube(choice, ({ client, target }) => readWorkload(client, target.namespace, flags, { files }));
}

export function readWorkload(
  client: KubeClient,
  namespace: string,
  flags: EnvironmentFlags,
  { files }: { files: boolean },
): Promise<Read> {
  const { include = [], exclude = [], serviceLinks = "names", secrets = true } = flags;
  return step("Reading the workload", async () => {
    const chosen = await chooseWorkload(client, namespace, flags);
    const { subject, container, sandbox } = chosen;
    const own = Object.entries(sandbox?.variables ?? {}).map(([name, value]) => ({ name, source: { value } }));
    const environment = await readEnvironment(client, subject.pod, container, {
      ...{ exclude, serviceLinks, secrets, files },
      include: [...include, ...own.map(({ name }) => name)],
      changes: sandbox && { ...sandbox.changes, variables: [...own, ...sandbox.changes.variables] },
      requestToken: flags.serviceAccountToken
        ? (projection) => requestToken(client, subject.pod, projection)
        : undefined,
    });
    return { ...chosen, ...environment };
  });
}

/** The variables for a process that finds the workload's files in `folder`. */
export function variablesWithFiles(
  { variables, files }: Environment,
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

export function writeFiles({ files }: Environment, folder: string): void {
  writeFileTree(resolve(folder), files);
}

export function noteMachineVariables({ ofMachine }: Environment): void {
  const isApiServers = (name: string): boolean => name.startsWith("KUBERNETES_");
  const names = new Set(ofMachine.map((name) => (isApiServers(name) ? "KUBERNETES_*" : name)));
  if (names.size > 0)
    note(`Left out, since they belong to the container's machine: ${[...names].join(", ")}. --include NAME takes one.`);
}

export function noteOmissions({ omitted }: Environment): void {
  for (const [reason, what] of omitted) note(`Left out, since ${reason}: ${what.join(", ")}.`);
}
