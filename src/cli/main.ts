import { runProcess } from "./process.ts";

void runProcess(async () => {
  // A half-typed line is no command line, so it must not reach the parser.
  if (process.argv[2] === "__complete")
    await (await import("./completion/completion.ts")).printCompletions(process.argv.slice(3));
  else await (await import("./program/program.ts")).runCommandLine(process.argv.slice(2));
});
