import { usageError } from "../../../shared/util/errors.ts";
import { print } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { sanitizeLines } from "../../output/text.ts";
import { asData, asScript, type ScriptFormat } from "../environment/formats.ts";
import type { Variables } from "../environment/variables.ts";
import {
  type EnvironmentFlags,
  namedService,
  noteMachineVariables,
  noteOmissions,
  readWithoutTunnel,
  variablesWithFiles,
  writeFiles,
} from "../workload.ts";

interface Options extends EnvironmentFlags {
  format?: ScriptFormat | "json";
  files?: string;
}

export async function run(options: Options): Promise<void> {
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
