// Serves the commands that are not yet declared with `defineCommand`. This folder goes when the last one is.
import type { Command } from "commander";
import type { CommandDefinition } from "../../command.ts";
import { examplesOf, examplesText } from "./help.ts";
import { buildProgram } from "./program.ts";

type Apply = (command: Command, definition: CommandDefinition) => void;

/** These subcommands may be converted before or after their parents. */
const SEPARATE: Record<string, [string, () => Promise<{ command?: CommandDefinition; run?: unknown }>]> = {
  sandbox: ["apply", () => import("../../sandbox/commands/sandbox-apply.ts")],
  traffic: ["record", () => import("../../traffic/commands/traffic-record.ts")],
};

export async function loadEitherWay(placeholder: Command, definition: CommandDefinition | undefined, apply: Apply) {
  const command = definition ? placeholder : graft(placeholder);
  if (definition) apply(placeholder, definition);
  const [name, load] = SEPARATE[command.name()] ?? [];
  if (!name || !load) return;
  const present = command.commands.some((each) => each.name() === name);
  const converted = (await load()).command;
  if (present && (definition || !converted)) return;
  Object.assign(command, { commands: command.commands.filter((each) => each.name() !== name) });
  if (converted) apply(command.command(name), converted);
  else graft(command.command(name));
}

function oldVersionOf(command: Command): Command {
  if (!command.parent) return buildProgram();
  const found = oldVersionOf(command.parent).commands.find((each) => each.name() === command.name());
  if (!found) throw new Error(`The file of "${command.name()}" exports no command.`);
  return found;
}

function graft(placeholder: Command): Command {
  const [old, parent] = [oldVersionOf(placeholder), placeholder.parent];
  const withExamples = (each: Command): void => {
    each.addHelpText("after", examplesText(examplesOf(each)));
    each.commands.forEach(withExamples);
  };
  withExamples(old);
  if (parent) Object.assign(parent, { commands: parent.commands.map((each) => (each === placeholder ? old : each)) });
  old.parent = parent;
  return old;
}
