// This folder turns a command line into a call of one command's handler, using commander as the parser.
//
// The parser starts with an empty placeholder for each row of command-table.ts. That is enough for the first page of
// help, for "did you mean", and for completing the first word. Only the command that was named is then loaded, and
// its declaration (see ../command.ts) fills in its placeholder.
import { Command, Option } from "commander";
import { usageError } from "../../shared/util/errors.ts";
import { VERSION } from "../../shared/util/package.ts";
import type { CommandDefinition, FlagList } from "../command.ts";
import { setVerbose } from "../output/terminal.ts";
import { sanitizeLines } from "../output/text.ts";
import { ALIASES, COMMAND_TABLE, type CommandRow, KEEPS_ROOT, LOCAL_COMMANDS } from "./command-table.ts";
import { GLOBAL_FLAGS } from "./global-flags.ts";

const ROWS = Object.values(COMMAND_TABLE).flat();

const PROGRAM_EXAMPLES = [
  "devtunnel demo # try it without a cluster",
  "devtunnel connect",
  "devtunnel intercept products --to localhost:8000",
  "devtunnel disconnect",
  "devtunnel intercept --help # each command has examples",
];

const LOCAL_EXAMPLES = ["devtunnel local connect", "devtunnel local status", "devtunnel local disconnect"];

/** Parses `words`, which follow the program's name, and runs the command that they name. */
export async function runCommandLine(words: string[]): Promise<void> {
  const program = buildProgram();
  // A parser remembers the flags that it has seen, so a second one is used to find the command's name.
  const named = commandNamed(program, buildProgram().parseOptions(words).operands);
  // Loading a file runs its top-level code, so root is dropped first unless a command in that file needs it.
  if (!KEEPS_ROOT.some((name) => name.split(" ")[0] === named.name())) await dropRootUnderSudo();
  await loadCommand(named);
  await program.parseAsync(words, { from: "user" });
}

/** Returns the parser with the global flags, and with a placeholder for each command. */
export function buildProgram(): Command {
  const program = new Command("devtunnel")
    .description("Develop one service on your laptop against a shared Kubernetes cluster.")
    .version(VERSION, "-V, --version", "print the version")
    .helpOption("-h, --help", "show help")
    .configureOutput({ outputError: (text, write) => write(sanitizeLines(text).replace(/^error:/, "Error:")) })
    .exitOverride();
  addFlags(program, GLOBAL_FLAGS);
  // Commander would also list a parent's flags as global, such as all those of `override` under `override list`.
  const globalFlags = program.options.filter(({ hidden }) => !hidden);
  program.configureHelp({ visibleGlobalOptions: () => globalFlags, showGlobalOptions: true });

  for (const [heading, rows] of Object.entries(COMMAND_TABLE)) addPlaceholders(program.commandsGroup(heading), rows);
  const local = program
    .command("local")
    .summary("Use Signadot's names for these commands")
    .description("The same commands, for scripts written for Signadot");
  addPlaceholders(
    local,
    ROWS.filter(([name]) => LOCAL_COMMANDS.includes(name)),
  );
  addExamples(addHelpCommand(local), LOCAL_EXAMPLES);
  addExamples(addHelpCommand(program), PROGRAM_EXAMPLES);

  // A placeholder does not know its arguments, so these two pages list commands by name alone.
  const subcommandTerm = (command: Command): string => command.name();
  local.configureHelp({ ...local.configureHelp(), subcommandTerm });
  return program.configureHelp({ subcommandTerm });
}

/** Loads the file of a placeholder's command, and fills the placeholder in. It does nothing for the program or `local`. */
export async function loadCommand(placeholder: Command): Promise<void> {
  const [, , load] = ROWS.find(([name]) => name === placeholder.name()) ?? [];
  if (load) applyDefinition(placeholder, (await load()).command);
}

/** Follows the words that are not flags down to a placeholder. `help agent` needs `agent` loaded too. */
function commandNamed(parent: Command, operands: string[]): Command {
  const [first = "", ...rest] = operands.filter((word) => word !== "help");
  const child = subcommandNamed(parent, first);
  return child ? commandNamed(child, rest) : parent;
}

export function subcommandNamed(parent: Command, word: string): Command | undefined {
  return parent.commands.find((each) => each.name() === word || each.aliases().includes(word));
}

function addPlaceholders(parent: Command, rows: CommandRow[]): void {
  for (const [name, summary] of rows) {
    parent
      .command(name)
      .summary(summary)
      .aliases(ALIASES[name] ?? []);
  }
}

function applyDefinition(command: Command, definition: CommandDefinition): void {
  const { description, usage, flags = [], notes, subcommands = {} } = definition;
  command.description(description);
  if (usage) command.usage(usage);
  for (const argument of definition.arguments ?? []) command.addArgument(argument);
  addFlags(command, flags);
  for (const [name, subcommand] of Object.entries(subcommands)) applyDefinition(command.command(name), subcommand);
  // Where a command takes an argument, the word "help" could be that argument.
  if (definition.subcommands && !definition.arguments) addHelpCommand(command);
  if (notes) command.addHelpText("after", `\n${notes}`);
  const typedAs = pathOf(command)[0] === "local" ? "devtunnel local" : "devtunnel";
  addExamples(
    command,
    examplesOf(definition).map((example) => example.replace("devtunnel", typedAs)),
  );
  if (definition.run) command.action(() => runHandler(command, definition));
}

function addFlags(command: Command, flags: FlagList): void {
  for (const item of flags) {
    if (!("heading" in item)) command.addOption(item);
    // A heading is stored in the flag, and another command may show the same flag elsewhere, so each gets a copy.
    else for (const flag of item.flags) command.addOption(copyOf(flag).helpGroup(item.heading));
  }
}

function copyOf(flag: Option): Option {
  return Object.assign(new Option(flag.flags), flag);
}

async function runHandler(command: Command, { run, printsMarkdown }: CommandDefinition): Promise<void> {
  const { cluster, ...flags } = command.optsWithGlobals();
  if (flags.output === "markdown" && !printsMarkdown) {
    throw usageError("Only `preview`, `sandbox get` and `routegroup get` print markdown.", "Use text, json or yaml.");
  }
  setVerbose(flags.verbose === true);
  const path = pathOf(command).join(" ");
  if (!KEEPS_ROOT.includes(path.replace(/^local /, ""))) await dropRootUnderSudo();
  const named = command.registeredArguments.map((argument, index) => [argument.name(), command.processedArgs[index]]);
  await run?.({ profile: cluster, ...flags, ...Object.fromEntries(named) });
}

async function dropRootUnderSudo(): Promise<void> {
  if (process.getuid?.() === 0) (await import("../connect/root/privileges.ts")).dropRoot();
}

/** The words that name a command, without the program's own name: `["agent", "install"]`. */
function pathOf(command: Command): string[] {
  return command.parent ? [...pathOf(command.parent), command.name()] : [];
}

function addHelpCommand(command: Command): Command {
  return command.helpCommand("help [command]", "Show a command's help");
}

function examplesOf({ examples, subcommands = {} }: CommandDefinition): string[] {
  return examples ?? Object.values(subcommands).flatMap((subcommand) => examplesOf(subcommand).slice(0, 1));
}

/** Ends the command's help with the examples, and lines up their remarks. */
function addExamples(command: Command, examples: string[]): void {
  const parts = examples.map((example) => example.split(" # "));
  const width = Math.max(...parts.map(([line = "", remark]) => (remark ? line.length : 0)));
  const lines = parts.map(([line = "", remark]) => (remark ? `  ${line.padEnd(width)}  # ${remark}` : `  ${line}`));
  command.addHelpText("after", ["", lines.length === 1 ? "Example:" : "Examples:", ...lines].join("\n"));
}
