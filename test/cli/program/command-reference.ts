// Writes the text of docs/reference/commands.md from the commands' declarations. `npm run docs` updates that page.
import type { Argument, Option } from "commander";
import type { CommandDefinition, FlagList } from "../../../src/cli/command.ts";
import { ALIASES, COMMAND_TABLE, LOCAL_COMMANDS } from "../../../src/cli/program/command-table.ts";
import { GLOBAL_FLAGS } from "../../../src/cli/program/global-flags.ts";

export async function commandReference(): Promise<string> {
  const index = Object.entries(COMMAND_TABLE).flatMap(([heading, rows]) =>
    rows.map(([name, summary], row) => [row === 0 ? heading.slice(0, -1) : "", `[\`${name}\`](#${name})`, summary]),
  );
  const blocks = [
    "# Commands",
    "<!-- `npm run docs` writes this page from the commands in src/cli. Do not edit it by hand. -->",
    "This page lists every command and flag. `devtunnel COMMAND --help` prints the same for one command.",
    table(["Task", "Command", "What it does"], index),
    "## Global flags",
    "Every command takes these, before or after its name.",
    ...flagTables(GLOBAL_FLAGS),
  ];
  for (const [name, , load] of Object.values(COMMAND_TABLE).flat()) {
    blocks.push(...section([name], (await load()).command));
  }
  return `${blocks.join("\n\n")}\n`;
}

function section(path: string[], command: CommandDefinition): string[] {
  const { description, arguments: args = [], flags = [], notes, examples, subcommands = {} } = command;
  const name = path.join(" ");
  const otherNames = [...(ALIASES[name] ?? []), ...(LOCAL_COMMANDS.includes(name) ? [`local ${name}`] : [])];
  const usage = command.usage ?? [...(flags.length > 0 ? ["[options]"] : []), ...args.map(argumentTerm)].join(" ");
  const argumentRows = args.map((each) => [code(argumentTerm(each)), meaning(each)]);
  const blocks = [
    `${"#".repeat(path.length + 1)} ${name}`,
    `${prose(description)}.`,
    otherNames.length > 0 && `It also works as ${otherNames.map((each) => code(`devtunnel ${each}`)).join(" or ")}.`,
    command.run && fenced("text", [`devtunnel ${name} ${usage}`.trim()]),
    argumentRows.some(([, text]) => text) && table(["Argument", "Meaning"], argumentRows),
    ...flagTables(flags),
    notes && prose(notes),
    examples && fenced("sh", examples),
    ...Object.entries(subcommands).flatMap(([word, subcommand]) => section([...path, word], subcommand)),
  ];
  return blocks.filter((block) => typeof block === "string");
}

/** Returns one table for each heading of `--help`. The flags without a heading come first. */
function flagTables(flags: FlagList): string[] {
  const byHeading = new Map<string, Option[]>([["Flag", []]]);
  for (const item of flags) {
    const [heading, options] = "heading" in item ? [item.heading.slice(0, -1), item.flags] : ["Flag", [item]];
    byHeading.set(heading, [...(byHeading.get(heading) ?? []), ...options.filter(({ hidden }) => !hidden)]);
  }
  return [...byHeading].flatMap(([heading, options]) => {
    const rows = options.map((flag) => [code(flag.flags), `${meaning(flag)}${flag.mandatory ? " (required)" : ""}`]);
    return rows.length > 0 ? [table([heading, "Meaning"], rows)] : [];
  });
}

function meaning({ description, argChoices, defaultValue }: Option | Argument): string {
  const details = [
    argChoices && `one of ${argChoices.map(code).join(", ")}`,
    typeof defaultValue === "string" && `default: ${code(defaultValue)}`,
  ].filter(Boolean);
  if (details.length === 0) return prose(description);
  // A description may state its own default in parentheses, which then joins the other details.
  const [, text = description, stated] = /^(.*) \((default: .*)\)$/.exec(description) ?? [];
  return `${prose(text)} (${[...details, ...(stated ? [prose(stated)] : [])].join("; ")})`;
}

function argumentTerm(argument: Argument): string {
  const name = `${argument.name()}${argument.variadic ? "..." : ""}`;
  return argument.required ? `<${name}>` : `[${name}]`;
}

function table(heading: string[], rows: string[][]): string {
  const line = (cells: string[]): string => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;
  return [heading, heading.map(() => "---"), ...rows].map(line).join("\n");
}

/** Help is plain text, so what Markdown would read as emphasis or as a tag is escaped outside of code spans. */
function prose(text: string): string {
  return text.replace(/`[^`]*`|[*<~]/g, (found) => (found.length === 1 ? `\\${found}` : found));
}

function code(text: string): string {
  return `\`${text}\``;
}

function fenced(language: string, lines: string[]): string {
  return [`\`\`\`${language}`, ...lines, "```"].join("\n");
}
