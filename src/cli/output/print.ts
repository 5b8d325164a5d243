// This folder holds what commands print. A result goes to stdout through `print`, as text, JSON or YAML. Everything
// else goes to stderr through terminal.ts. Both strip terminal escapes, because much of the text comes from a cluster.
import { displayName } from "../../shared/protocol/router/workload-name.ts";
import type { GlobalOptions } from "../command.ts";
import { supportsStyling } from "./terminal.ts";
import { sanitizeStrings, terminalSafeJson } from "./text.ts";

export type Paint = Record<"bold" | "dim" | "green" | "yellow" | "red", (text: string) => string>;

export const NO_PAINT: Paint = { bold: String, dim: String, green: String, yellow: String, red: String };

/**
 * Writes a command's result to stdout, in the format of --output. `render` makes the text format. It gets a copy of the
 * result whose strings hold no terminal escapes.
 */
export async function print<T>(
  { output }: Pick<GlobalOptions, "output">,
  result: T,
  render: (result: T, paint: Paint) => string[],
): Promise<void> {
  if (output === "json") {
    process.stdout.write(`${terminalSafeJson(withDisplayNames(result), 2)}\n`);
  } else if (output === "yaml") {
    process.stdout.write((await import("./yaml-text.ts")).yamlText(withDisplayNames(result)));
  } else {
    const paint = supportsStyling(process.stdout) ? (await import("chalk")).default : NO_PAINT;
    process.stdout.write(
      render(sanitizeStrings(result), paint)
        .map((line) => `${line}\n`)
        .join(""),
    );
  }
}

/** Returns a copy of JSON data in which each `service` that stands for a workload reads as the user typed it. */
function withDisplayNames(result: unknown): unknown {
  return JSON.parse(JSON.stringify(result), (key, value: unknown) =>
    key === "service" && typeof value === "string" ? displayName(value) : value,
  );
}

/**
 * Writes one piece of a stream, such as a log. Resolves to true once it is written, or to false if the pipe is closed.
 */
export function writeOut(text: string): Promise<boolean> {
  return new Promise((done) => process.stdout.write(text, (error) => done(!error)));
}
