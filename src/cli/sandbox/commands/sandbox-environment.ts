// `sandbox get-env` and `sandbox get-files`, which read the environment of one of a sandbox's workloads.
import { join, resolve } from "node:path";
import { Argument, Option } from "@commander-js/extra-typings";
import { usageError } from "../../../shared/util/errors.ts";
import { defaultStateDir, prepareStateDir } from "../../../shared/util/files/state-folder.ts";
import { defineCommand } from "../../command.ts";
import { type Paint, print } from "../../output/print.ts";
import { note } from "../../output/terminal.ts";
import { pluralize, shellQuote } from "../../output/text.ts";
import { OUTPUT_FLAGS, printEnvironment } from "../../run/commands/env.ts";
import { FILES_VARIABLE } from "../../run/environment/file-tree.ts";
import { READING_FLAGS, VARIABLE_FLAGS } from "../../run/environment-flags.ts";
import { noteOmissions, readWithoutTunnel, writeFiles } from "../../run/workload.ts";
import { parseName } from "../options.ts";

const SANDBOX_ARGUMENT = new Argument("<sandbox>", "the sandbox's name");

const WORKLOAD_FLAGS = [
  new Option("--workload <name>", "which of the sandbox's workloads to read (also --local)"),
  new Option("-l, --local <name>").hideHelp().conflicts("workload"),
] as const;

export const getEnvCommand = defineCommand({
  description: "Print the variables of a sandbox's workload, with the sandbox's changes",
  arguments: [SANDBOX_ARGUMENT],
  flags: [...WORKLOAD_FLAGS, ...OUTPUT_FLAGS, READING_FLAGS, VARIABLE_FLAGS],
  examples: ['eval "$(devtunnel sandbox get-env pr-482)"'],
  run: printEnvironment,
});

export const getFilesCommand = defineCommand({
  description: "Write the files of a sandbox's workload to a folder that only you can read",
  arguments: [SANDBOX_ARGUMENT],
  flags: [
    ...WORKLOAD_FLAGS,
    new Option("-d, --output-dir <folder>", "a new or empty folder (default: one in devtunnel's state folder)"),
    READING_FLAGS,
  ],
  examples: ["devtunnel sandbox get-files pr-482 --output-dir .pod"],
  async run(options) {
    const sandbox = parseName(options.sandbox);
    if (options.outputDir === "") throw usageError("--output-dir needs a folder.");
    const environment = await readWithoutTunnel(options, { files: true });
    const folder = resolve(options.outputDir ?? defaultFolder(sandbox, environment.sandbox?.workload ?? ""));
    writeFiles(environment, folder);
    const files = [...environment.files].flatMap(([path, file]) => (file === "folder" ? [] : path)).sort();
    await print(options, { folder, files }, render);
    noteOmissions(environment);
    note(`To tell your program, set ${FILES_VARIABLE}=${shellQuote(folder)}. Delete the folder when you are done.`);
  },
});

function defaultFolder(sandbox: string, workload: string): string {
  prepareStateDir(defaultStateDir());
  return join(defaultStateDir(), "sandbox-files", sandbox, workload);
}

function render({ folder, files }: { folder: string; files: string[] }, paint: Paint): string[] {
  return [`Wrote ${pluralize(files.length, "file")} to ${paint.bold(folder)}`, ...files.map((path) => `  ${path}`)];
}
