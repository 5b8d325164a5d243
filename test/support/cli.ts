import { type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const CLI = fileURLToPath(new URL("../../bin/devtunnel.js", import.meta.url));

/** Starts the built CLI, and kills it when the test ends. `stdout` and `stderr` grow as it prints. */
export function startCli(args: string[], options: SpawnOptions) {
  const child = spawn(process.execPath, [CLI, ...args], { stdio: ["ignore", "pipe", "pipe"], ...options });
  onTestFinished(() => void child.kill("SIGKILL"));
  const ended = once(child, "close").then(([code]) => ({ code, stdout: command.stdout, stderr: command.stderr }));
  const command = { child, stdout: "", stderr: "", ended };
  for (const name of ["stdout", "stderr"])
    child[name].setEncoding("utf8").on("data", (text) => (command[name] += text));
  return command;
}
