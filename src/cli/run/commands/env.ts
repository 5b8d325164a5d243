import { Argument, Option } from "@commander-js/extra-typings";
import { usageError } from "../../../shared/util/errors.ts";
import { defineCommand, type FlagValues } from "../../command.ts";
import { print } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { sanitizeLines } from "../../output/text.ts";
import { asData, asScript, type ScriptFormat } from "../environment/formats.ts";
import type { Variables } from "../environment/variables.ts";
import { READING_FLAGS, VARIABLE_FLAGS } from "../environment-flags.ts";
import {
  type EnvironmentFlags,
  namedService,
  noteMachineVariables,
  noteOmissions,
  readWithoutTunnel,
  variablesWithFiles,
  writeFiles,
} from "../workload.ts";

export const OUTPUT_FLAGS = [
  new Option("--format <format>", "how to print the variables (default: shell)").choices([
    "shell",
    "dotenv",
    "json",
    "powershell",
  ]),
  new Option("--files <folder>", "also write the workload's files, to a new or empty folder"),
] as const;

export const command = defineCommand({
  description: "Print the variables of a Service's workload, or of TYPE/NAME",
  arguments: [new Argument("<service>", "a Service, or a workload such as deployment/worker")],
  flags: [...OUTPUT_FLAGS, READING_FLAGS, VARIABLE_FLAGS],
  examples: [
    'eval "$(devtunnel env products)"',
    "devtunnel env products --format dotenv --files .pod > .env",
    "devtunnel env deployment/worker --container worker --format json",
  ],
  run: printEnvironment,
});

/** The handler of both `env` and `sandbox get-env`. */
export async function printEnvironment(options: EnvironmentFlags & FlagValues<typeof OUTPUT_FLAGS>): Promise<void> {
  const { output, files: folder } = options;
  const format = options.format ?? (output === "text" ? "shell" : output);
  if (output !== "text" && output !== format) throw usageError(`--format ${format} cannot go with --output ${output}.`);
  if (folder === "") throw usageError("--files needs a folder.");
  if (folder === undefined && (options.localPaths || options.serviceAccountToken)) {
    throw usageError(`${options.localPaths ? "--local-paths" : "--service-account-token"} needs --files FOLDER.`);
  }
  namedService(options);

  const environment = await readWithoutTunnel(options, { files: folder !== undefined });
  const variables = folder ? variablesWithFiles(environment, folder, options) : environment.variables;
  // Format the variables before writing any files, so that a value which the format rejects leaves no files behind.
  const show = format === "json" || format === "yaml" ? showData(variables, format) : showScript(variables, format);
  if (folder) writeFiles(environment, folder);
  await show();
  noteMachineVariables(environment);
  noteOmissions(environment);
}

function showData(variables: Variables, output: "json" | "yaml"): () => Promise<void> {
  const data = asData(variables);
  return () => print({ output }, data, () => []);
}

function showScript(variables: Variables, format: ScriptFormat): () => void {
  const script = asScript(variables, format);
  const empty = [...variables].flatMap(([name, value]) => (value.length === 0 ? name : []));
  return () => {
    // The dotenv format cannot escape control characters, so they are made harmless when the output is a terminal.
    process.stdout.write(format === "dotenv" && process.stdout.isTTY ? sanitizeLines(script) : script);
    if (format === "powershell" && empty.length > 0) {
      warn(`PowerShell before 7.5 cannot hold an empty variable, and unsets ${empty.join(", ")}.`);
    }
  };
}
