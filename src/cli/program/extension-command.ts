import type { Command } from "commander";

export function extensionCommand(parent: Command): Command {
  return parent
    .command("extension")
    .description("Write the browser extension to a folder, and say how to load it")
    .argument("[folder]", "where to write it", "devtunnel-extension")
    .option("--settings <file>", "bake in a team's settings, and access to their hosts")
    .option("--zip", "also write FOLDER.zip, to publish");
}
