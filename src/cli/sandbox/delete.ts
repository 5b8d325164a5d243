// Deletes sandboxes, and holds what `sandbox delete`, `routegroup delete` and `plugin delete` have in common.

import { Option } from "@commander-js/extra-typings";
import { readAllPages, type SandboxCall } from "../../shared/protocol/sandbox/calls.ts";
import { dropLocalRoutes } from "../../shared/protocol/sandbox/local-routes.ts";
import { codeOf, usageError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import type { CommandOptions, GlobalOptions } from "../command.ts";
import { assertFlagsMatchConnection, findDaemon } from "../connect/attach.ts";
import { print } from "../output/print.ts";
import { warn, withSpinner } from "../output/terminal.ts";
import { parseName, SET_FLAG, withClusterOf } from "./options.ts";
import { sandboxesThroughDaemon } from "./sandbox-client.ts";
import type { SpecFile } from "./spec-file.ts";

export const DELETE_FLAGS = [
  new Option("-f, --filename <file>", "take the name from this file"),
  SET_FLAG,
  new Option("--ignore-not-found", "succeed even if it does not exist"),
] as const;

type DeleteOptions = CommandOptions<typeof DELETE_FLAGS> & { name: string | undefined };

/**
 * Runs a `delete` command for the object that is named by an argument or by a file, and prints the outcome. `remove`
 * resolves to false if the agent is still deleting the object in the background.
 */
export async function runDeleteCommand<O extends DeleteOptions, Spec extends object & { cluster?: string | undefined }>(
  noun: string,
  options: O,
  read: (path: string, setFlags: string[]) => Promise<SpecFile<Spec>>,
  remove: (name: string, options: O, spec: Spec | undefined) => Promise<boolean>,
): Promise<void> {
  const { filename, set = [], ignoreNotFound } = options;
  if ((options.name === undefined) === (filename === undefined))
    throw usageError(`Name the ${noun}, or its file with -f, but not both.`);
  const declared = filename === undefined ? undefined : await read(filename, set);
  const name = declared?.name ?? parseName(options.name ?? "");
  const outcome = await remove(name, declared ? await withClusterOf(options, declared) : options, declared?.spec).then(
    (isGone) => ({ found: true, deleted: isGone }),
    (error: unknown) => {
      if (!ignoreNotFound || (codeOf(error) !== "not-found" && codeOf(error) !== "no-agent")) throw error;
      return { found: false, deleted: false };
    },
  );
  const verb = outcome.deleted ? "Deleted" : "The agent is deleting";
  await print(options, { name, ...outcome }, () => [
    outcome.found ? `${verb} the ${noun} ${name}.` : `There is no ${noun} ${name}.`,
  ]);
}

export async function deleteSandbox(
  agent: SandboxCall,
  name: string,
  options: { force: boolean; wait: boolean },
): Promise<void> {
  const { routingKey } = await agent("get", { name });
  const { warnings } = await withSpinner(`Deleting ${name}`, (progress) =>
    agent("delete", { name, ...options }, progress),
  );
  dropLocalRoutes(defaultStateDir(), routingKey);
  for (const warning of warnings) warn(warning);
}

/** Deletes the sandboxes whose `local` workloads this laptop serves. If one fails, the others are still deleted. */
export async function deleteLocalSandboxes(
  options: GlobalOptions,
): Promise<{ deleted: string[]; failures: unknown[] }> {
  const attached = await findDaemon();
  if (!attached) {
    warn(
      "No sandbox was deleted, since only a connection tells which are this machine's. See `devtunnel sandbox list`.",
    );
    return { deleted: [], failures: [] };
  }
  await assertFlagsMatchConnection(options, attached.summary);
  const agent = sandboxesThroughDaemon(attached);
  const [deleted, failures]: [string[], unknown[]] = [[], []];
  const failed = (error: unknown): [] => {
    failures.push(error);
    return [];
  };
  for (const { name, mine } of await readAllPages((page) => agent("list", page)).catch(failed)) {
    if (mine) await deleteSandbox(agent, name, { force: false, wait: true }).then(() => deleted.push(name), failed);
  }
  attached.daemon.close();
  return { deleted, failures };
}
