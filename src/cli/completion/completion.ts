import type { Argument, Command, Option } from "commander";

/** Where the cursor is on a command line. */
export interface CursorPosition {
  command: Command;
  /** The flag whose value is being typed. */
  option?: Option | undefined;
  /** The arguments so far. */
  operands: string[];
  /** The values so far, by each flag's attribute name. */
  flags: Record<string, string>;
  /** What stands before the value in the same word, as in `--output=`. */
  prefix: string;
  typed: string;
  /** It is after `--`, in another program's command line. */
  isAfterDoubleDash: boolean;
}

/** `words` follow the program's name, and the last is the one under the cursor. */
export function positionOf(program: Command, words: string[]): CursorPosition {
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

/** The command, and those above it, whose flags it takes too. */
export function withAncestors(command: Command): Command[] {
  return command.parent ? [command, ...withAncestors(command.parent)] : [command];
}

export function argumentAt({ command, operands }: CursorPosition): Argument | undefined {
  const last = command.registeredArguments.at(-1);
  return command.registeredArguments[operands.length] ?? (last?.variadic ? last : undefined);
}

function consumeOperand(at: CursorPosition, word: string): void {
  const below = at.command.commands.find((each) => [each.name(), ...each.aliases()].includes(word));
  if (below && at.operands.length === 0) at.command = below;
  else if (word !== "help" || at.command.commands.length === 0) at.operands.push(word);
}

/** Finds only flags that take a value. */
function readFlag(command: Command, word: string): { option?: Option | undefined; value?: string | undefined } {
  const [, name, value] = /^(-[^=]+)(?:=(.*))?$/s.exec(word) ?? [];
  const options = name ? withAncestors(command).flatMap((each) => each.options) : [];
  return { option: options.find(({ long, short, required }) => required && [long, short].includes(name)), value };
}
