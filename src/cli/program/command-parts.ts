import type { Command } from "commander";

// What the files that declare commands have in common.

export interface CommandModule {
  /** Gets the command's flags, the global ones and its arguments, each by name. */
  run(options: never): Promise<void>;
}

/** Makes an action of a command's file, which loads only when that command runs. */
export type Runs = (
  load: () => Promise<CommandModule>,
  settings?: { keepsRoot?: boolean },
) => (this: Command) => Promise<void>;

/** Reads a flag that may be repeated. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
