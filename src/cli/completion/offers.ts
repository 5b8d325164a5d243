import type { Command } from "commander";
import { knownNames, type NameKind } from "./known-names.ts";
import { argumentAt, type CursorPosition, positionOf, withAncestors } from "./completion.ts";

interface Completion {
  word: string;
  description?: string;
}

/** A word that means nothing to any shell. Other names, which a kubeconfig or a cluster may hold, are not offered. */
const SHELL_SAFE = /^[\w-][\w.:/@=+,-]*$/;
const TAKES_PATH = /<(file|folder)\b/;

const FLAG_VALUES: Record<string, NameKind> = {
  context: "contexts",
  profile: "profiles",
  cluster: "profiles",
  namespace: "namespaces",
  through: "services",
};

/** What may stand in place of the last of `words`. With "files", the shell completes a path itself. */
export async function completionsFor(program: Command, words: string[]): Promise<Completion[] | "files"> {
  const at = positionOf(program, words);
  const found = await candidates(at);
  if (found === "files") return found;
  const fitting = found.filter(({ word }) => word.startsWith(at.typed) && SHELL_SAFE.test(word));
  const distinct = new Map(fitting.map((offer) => [offer.word, { ...offer, word: at.prefix + offer.word }]));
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
  // The usage line has the word also where the argument's own name does not, as in `run`.
  const kind = /service[>\]]/.test(command.usage()) ? "services" : undefined;
  const below = command.createHelp().visibleCommands(command);
  return [
    ...below.map((each) => ({ word: each.name(), description: each.summary() || each.description() })),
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
