import { rmSync } from "node:fs";
import { text } from "node:stream/consumers";
import { processTree, terminateAll } from "./process-tree.ts";

// Outlives a `run` that is killed, to remove its files and end its command. Its argument is the folder, and its input
// is the command's process id. That input ends when the `run` does; one that ends in good order kills this first.

const [folder] = process.argv.slice(2);
void text(process.stdin).then(async (input) => {
  const pid = Number(input);
  if (folder) rmSync(folder, { recursive: true, force: true });
  if (pid > 1 && process.platform !== "win32") await terminateAll(processTree(pid));
});
