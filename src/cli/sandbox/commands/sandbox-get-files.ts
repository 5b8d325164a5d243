import { join, resolve } from "node:path";
import { usageError } from "../../../shared/util/errors.ts";
import { defaultStateDir, prepareStateDir } from "../../../shared/util/files/state-folder.ts";
import { type Paint, print } from "../../output/print.ts";
import { note } from "../../output/terminal.ts";
import { pluralize, shellQuote } from "../../output/text.ts";
import { FILES_VARIABLE } from "../../run/environment/file-tree.ts";
import { type EnvironmentFlags, noteOmissions, readWithoutTunnel, writeFiles } from "../../run/workload.ts";
import { parseName } from "../options.ts";

interface Options extends EnvironmentFlags {
  sandbox: string;
  outputDir?: string;
}

export async function run(options: Options): Promise<void> {
  const sandbox = parseName(options.sandbox);
  if (options.outputDir === "") throw usageError("--output-dir needs a folder.");
  const environment = await readWithoutTunnel(options, { files: true });
  const folder = resolve(options.outputDir ?? usualFolder(sandbox, environment.sandbox?.workload ?? ""));
  writeFiles(environment, folder);
  const files = [...environment.files].flatMap(([path, file]) => (file === "folder" ? [] : path)).sort();
  await print(options, { folder, files }, render);
  noteOmissions(environment);
  note(`To tell your program, set ${FILES_VARIABLE}=${shellQuote(folder)}. Delete the folder when you are done.`);
}

function usualFolder(sandbox: string, workload: string): string {
  prepareStateDir(defaultStateDir());
  return join(defaultStateDir(), "sandbox-files", sandbox, workload);
}

function render({ folder, files }: { folder: string; files: string[] }, paint: Paint): string[] {
  return [`Wrote ${pluralize(files.length, "file")} to ${paint.bold(folder)}`, ...files.map((path) => `  ${path}`)];
}
