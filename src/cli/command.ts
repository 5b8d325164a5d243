// How a command is declared. Each command's file, cli/<feature>/commands/<name>.ts, exports the result of
// `defineCommand` as `command`, and program/command-table.ts lists those files.
//
// This file imports only types from commander, because the bundle of plain `status` includes it and must stay small.
import type * as Typed from "@commander-js/extra-typings";
import type { Argument, Option } from "commander";
import type { GLOBAL_FLAGS } from "./program/global-flags.ts";

export const EXIT = { failed: 1, usage: 2, unhealthy: 3, interrupted: 130 } as const;

/** Flags that `--help` shows under a heading of their own. Several commands may share one group. */
interface FlagGroup<Flags extends readonly Option[] = readonly Option[]> {
  /** The heading ends with a colon, as in "Matching requests:". */
  heading: string;
  flags: Flags;
}

export type FlagList = readonly (Option | FlagGroup)[];

interface Declaration<Flags extends FlagList, Arguments extends readonly Argument[]> {
  description: string;
  /** Replaces what the usage line shows after the command's name. */
  usage?: string;
  /** The handler gets each argument under its name, beside the flags. */
  arguments?: Arguments;
  /** `--help` shows the flags in this order, so the common ones go first. */
  flags?: Flags;
  /** A paragraph that `--help` shows below the flags. */
  notes?: string;
  /**
   * Whole command lines, each of which may end with ` # a remark`. A test checks that they parse. A command that only
   * holds subcommands needs none, and shows the first example of each subcommand.
   */
  examples?: string[];
  /** Whether the command accepts `-o markdown`. All others refuse it. */
  printsMarkdown?: boolean;
  subcommands?: Record<string, CommandDefinition>;
  /** The handler. A command that only holds subcommands has none. */
  run?: (options: CommandOptions<Flags, Arguments>) => Promise<void>;
}

/** A command as the parser sees it, without the types of its flags. */
export interface CommandDefinition extends Omit<Declaration<FlagList, readonly Argument[]>, "run"> {
  /** This is declared as a method, which TypeScript checks loosely, so that the handler of any command fits. */
  run?(options: object): Promise<void>;
}

/** Declares a command. The type of the handler's options is derived from `flags`, `arguments` and the global flags. */
export function defineCommand<const Flags extends FlagList = [], const Arguments extends readonly Argument[] = []>(
  declaration: Declaration<Flags, Arguments>,
): CommandDefinition {
  return declaration;
}

export function flagGroup<const Flags extends readonly Option[]>(heading: string, flags: Flags): FlagGroup<Flags> {
  return { heading, flags };
}

/** The `argParser` of a flag that may be repeated. It gathers the values in a list. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** The values that a flag, a group or a list of those yields. For example, `--dry-run` yields `{ dryRun?: true }`. */
export type FlagValues<Flags> = WithFlags<Record<never, never>, Flags extends readonly unknown[] ? Flags : [Flags]>;

/**
 * The values of the flags that every command takes. `--cluster` arrives as `profile`. Few commands ever get
 * `-o markdown`, so the type leaves it out, and those commands ask `wantsMarkdown`.
 */
export interface GlobalOptions extends Omit<GlobalValues, "cluster" | "output"> {
  output: Exclude<GlobalValues["output"], "markdown">;
}

/** All that a handler gets: the global flags, the command's own flags, and its arguments. */
export type CommandOptions<Flags, Arguments extends readonly unknown[] = []> = GlobalOptions &
  FlagValues<Flags> &
  ArgumentValues<Arguments>;

type GlobalValues = FlagValues<typeof GLOBAL_FLAGS>;

/** Adds the flags to `Values` one at a time, as a chain of commander's `.addOption()` calls would. */
type WithFlags<Values, Flags> = Flags extends readonly [infer First, ...infer Rest]
  ? First extends FlagGroup<infer Grouped>
    ? WithFlags<Values, [...Grouped, ...Rest]>
    : WithFlags<WithFlag<Values, First>, Rest>
  : Values;

type WithFlag<Values, Flag> =
  Flag extends Typed.Option<infer Usage, infer Preset, infer Default, infer Parsed, infer Mandatory, infer Choices>
    ? Typed.InferOptions<Values, Usage, Default, Parsed, Mandatory, Preset, Choices>
    : never;

type ArgumentValues<Arguments> = Arguments extends readonly [
  Typed.Argument<infer Usage, infer Default, infer Parsed, infer IsRequired, infer Choices>,
  ...infer Rest,
]
  ? Record<ArgumentName<Usage>, Typed.InferArgument<Usage, Default, Parsed, IsRequired, Choices>> & ArgumentValues<Rest>
  : unknown;

type ArgumentName<Usage> = Usage extends `${"<" | "["}${infer Name}...${">" | "]"}`
  ? Name
  : Usage extends `<${infer Name}>` | `[${infer Name}]`
    ? Name
    : never;
