import { codeOf, usageError } from "../../shared/util/errors.ts";
import type { GlobalOptions } from "../command.ts";
import { print } from "../output/print.ts";
import type { SpecFile } from "./declared.ts";
import { parseName, type SpecFileOptions } from "./sandbox-names.ts";
import { withClusterOf } from "./options.ts";

export interface DeleteOptions extends GlobalOptions, Partial<Pick<SpecFileOptions, "filename" | "set">> {
  name?: string;
  ignoreNotFound?: boolean;
}

/** What the three `delete` commands share. `remove` resolves to false if the agent is still at it. */
export async function runDeleteCommand<O extends DeleteOptions, Spec extends object & { cluster?: string | undefined }>(
  noun: string,
  options: O,
  read: (path: string, settings: string[]) => Promise<SpecFile<Spec>>,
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
