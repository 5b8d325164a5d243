// `status`, with no flag but `-o json`, as a program of its own. bin/devtunnel.js chooses it.
import { run } from "./connect/commands/status.ts";
import { runProcess } from "./process.ts";

void runProcess(() => run({ output: process.argv.includes("json") ? "json" : "text" }));
