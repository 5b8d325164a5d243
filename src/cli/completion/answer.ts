import { dropRoot } from "../connect/root/privileges.ts";
import { buildProgram } from "../program/program.ts";
import { completionsFor } from "./offers.ts";

const [THEN_FILES, NO_FILES] = [":0", ":4"];

/** Prints an offer a line, and then whether paths fit. It is Cobra's format, which kubectl expects of a plugin. */
export async function printCompletions(words: string[]): Promise<void> {
  dropRoot();
  const offers = await completionsFor(buildProgram(), words);
  const lines =
    offers === "files"
      ? [THEN_FILES]
      : [...offers.map(({ word, description }) => (description ? `${word}\t${description}` : word)), NO_FILES];
  process.stdout.write(`${lines.join("\n")}\n`);
}
