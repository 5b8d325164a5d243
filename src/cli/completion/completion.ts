// This folder implements Tab completion. A shell script (see commands/completion.ts) calls `devtunnel __complete` with
// the words typed so far, and this file finds the completions from the commands' own declarations.
import type { Argument, Command, Option } from "commander";
import { dropRoot } from "../connect/root/privileges.ts";
import { buildProgram, loadCommand, subcommandNamed } from "../program/program.ts";
import { knownNames, type NameKind } from "./known-names.ts";

/** Where the cursor is on a command line. */
interface CursorPosition {
  command: Command;
  /** The flag whose value is being typed. */
  option?: Option | undefined;
  /** The arguments before the cursor. */
  operands: string[];
  /** The flag values before the cursor, by each flag's attribute name. */
  flags: Record<string, string>;
  /** What stands before the value in the same word, as in `--output=`. */
  prefix: string;
  typed: string;
  /** Whether the cursor is after `--`, in another program's command line. */
  isAfterDoubleDash: boolean;
}

/** Finds the cursor's position. `words` follow the program's name, and the last one is under the cursor. */
function positionOf(program: Command, words: string[]): CursorPosition {
  const typed = words.at(-1) ?? "";
  const at: CursorPosition = { command: program, operands: [], flags: {}, prefix: "", typed, isAfterDoubleDash: false };
  for (const word of words.slice(0, -1)) {
    if (at.option) {
      at.flags[at.option.attributeName()] = word;
      at.option = undefined;
    } else if (word === "--") {
      return { ...at, isAfterDoubleDash: true };
    } else if (word.startsWith("-")) {
      const { option, value } = readFlag(at.command, word);
      if (option && value !== undefined) at.flags[option.attributeName()] = value;
      else at.option = option;
    } else {
      consumeOperand(at, word);
    }
  }
  const { option, value } = at.option ? {} : readFlag(at.command, typed);
  if (!option || value === undefined) return at;
  return { ...at, option, prefix: typed.slice(0, typed.length - value.length), typed: value };
}

/** Returns the command and its parents, because a command also takes the flags of its parents. */
function withAncestors(command: Command): Command[] {
  return command.parent ? [command, ...withAncestors(command.parent)] : [command];
}

function argumentAt({ command, operands }: CursorPosition): Argument | undefined {
  const last = command.registeredArguments.at(-1);
  return command.registeredArguments[operands.length] ?? (last?.variadic ? last : undefined);
}

function consumeOperand(at: CursorPosition, word: string): void {
  const subcommand = subcommandNamed(at.command, word);
  if (subcommand && at.operands.length === 0) at.command = subcommand;
  else if (word !== "help" || at.command.commands.length === 0) at.operands.push(word);
}

/** Looks up the flag in `word`. Flags that take no value are ignored. */
function readFlag(command: Command, word: string): { option?: Option | undefined; value?: string | undefined } {
  const [, name, value] = /^(-[^=]+)(?:=(.*))?$/s.exec(word) ?? [];
  const options = name ? withAncestors(command).flatMap((each) => each.options) : [];
  return { option: options.find(({ long, short, required }) => required && [long, short].includes(name)), value };
}

interface Completion {
  word: string;
  description?: string;
}

/**
 * Matches a word without special characters of any shell. A kubeconfig or a cluster may hold other names, and those are
 * never offered.
 */
const SHELL_SAFE = /^[\w-][\w.:/@=+,-]*$/;
const TAKES_PATH = /<(file|folder)\b/;

const FLAG_VALUES: Record<string, NameKind> = {
  context: "contexts",
  profile: "profiles",
  cluster: "profiles",
  namespace: "namespaces",
  through: "services",
};

/** Returns the completions of the last word, or "files" if the shell should complete a path itself. */
export async function completionsFor(words: string[]): Promise<Completion[] | "files"> {
  const program = buildProgram();
  // The first pass finds only the command's name, because its flags and subcommands are not loaded yet.
  await loadCommand(positionOf(program, words).command);
  const at = positionOf(program, words);
  const found = await candidates(at);
  if (found === "files") return found;
  const matching = found.filter(({ word }) => word.startsWith(at.typed) && SHELL_SAFE.test(word));
  const distinct = new Map(
    matching.map((completion) => [completion.word, { ...completion, word: at.prefix + completion.word }]),
  );
  return [...distinct.values()];
}

async function candidates(at: CursorPosition): Promise<Completion[] | "files"> {
  const { command, option, operands, typed } = at;
  if (at.isAfterDoubleDash) return "files";
  if (option)
    return TAKES_PATH.test(option.flags) ? "files" : values(at, option.argChoices, FLAG_VALUES[option.name()]);
  if (typed.startsWith("-")) return flagsOf(command);
  const argument = argumentAt(at);
  if (argument?.name() === "folder") return "files";
  if (operands.length > 0) return [];
  // The usage line is searched, because the argument of `run` takes a Service but has another name.
  const kind = /service[>\]]/.test(command.usage()) ? "services" : undefined;
  const subcommands = command.createHelp().visibleCommands(command);
  return [
    ...subcommands.map((each) => ({ word: each.name(), description: each.summary() || each.description() })),
    ...(await values(at, argument?.argChoices, kind)),
  ];
}

async function values({ flags, typed }: CursorPosition, choices?: string[], kind?: NameKind): Promise<Completion[]> {
  return (choices ?? (kind ? await knownNames(kind, flags, typed) : [])).map((word) => ({ word }));
}

function flagsOf(command: Command): Completion[] {
  return withAncestors(command)
    .flatMap((each) => each.createHelp().visibleOptions(each))
    .flatMap(({ long, description }) => (long ? [{ word: long, description }] : []));
}

const [COMPLETE_FILES, NO_FILES] = [":0", ":4"];

/**
 * Prints one completion a line, and then a directive that says whether the shell should complete paths. This is Cobra's
 * format, which kubectl expects of a plugin.
 */
export async function printCompletions(words: string[]): Promise<void> {
  dropRoot();
  const completions = await completionsFor(words);
  const lines =
    completions === "files"
      ? [COMPLETE_FILES]
      : [...completions.map(({ word, description }) => (description ? `${word}\t${description}` : word)), NO_FILES];
  process.stdout.write(`${lines.join("\n")}\n`);
}
