// The guard process, which cleans up if `devtunnel run` is killed: it removes the run's files and ends its command. Its
// argument is the folder to remove, and the command's process id arrives on stdin. Stdin closes when `run` dies, which
// starts the cleanup. A `run` that exits normally kills the guard first.
import { rmSync } from "node:fs";
import { text } from "node:stream/consumers";
import { processTree, terminateAll } from "./process-tree.ts";

const [folder] = process.argv.slice(2);
void text(process.stdin).then(async (input) => {
  const pid = Number(input);
  if (folder) rmSync(folder, { recursive: true, force: true });
  if (pid > 1 && process.platform !== "win32") await terminateAll(processTree(pid));
});
