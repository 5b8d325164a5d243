import type { Command } from "commander";
import type { Runs } from "./command-parts.ts";
import { exportCommand, inspectCommand, replayCommand } from "./recording-commands.ts";

// The flags of `traffic`.

/** Returns the command `traffic`. */
export function addTrafficCommands(program: Command, runs: Runs): Command {
  const traffic = program.command("traffic").description("Record requests, then inspect, replay or export them");
  inspectCommand(traffic).action(runs(() => import("../commands/traffic-inspect.ts")));
  replayCommand(traffic).action(runs(() => import("../commands/traffic-replay.ts")));
  exportCommand(traffic).action(runs(() => import("../commands/traffic-export.ts")));
  return traffic;
}
