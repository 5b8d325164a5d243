// The CLI is the program that the user runs. Each feature has a folder here, with its commands in commands/.
// command.ts says how a command is declared, and program/command-table.ts lists them all.
import { runProcess } from "./process.ts";

void runProcess(async () => {
  // Tab completion passes a half-typed line, which the parser would reject.
  if (process.argv[2] === "__complete")
    await (await import("./completion/completion.ts")).printCompletions(process.argv.slice(3));
  else await (await import("./program/program.ts")).runCommandLine(process.argv.slice(2));
});
