// `status`, with no flag but `-o json`, as a program of its own. bin/devtunnel.js chooses it.
import { showStatus } from "./connect/commands/status.ts";
import { runProcess } from "./process.ts";

void runProcess(() => showStatus({ output: process.argv.includes("json") ? "json" : "text" }));
