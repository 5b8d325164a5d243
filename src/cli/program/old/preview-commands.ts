import { type Command, Option } from "commander";
import { usageError } from "../../../shared/util/errors.ts";
import { runs } from "./command-parts.ts";

// The flags of `preview` and `extension`.

/** The commands whose result can be a comment for a pull request. */
const WITH_MARKDOWN = ["devtunnel preview", "sandbox get", "routegroup get"];

export function addPreviewCommands(program: Command): void {
  const preview = ofSubject(program.command("preview [service]"), "show this")
    .description("Print a link that shows your intercepts, or a sandbox, in a plain browser")
    .option("--ttl <time>", "how long it works, up to 30d (default: 1d for intercepts, else 7d)")
    .option("--port <port>", "the port of the Service, by number or name")
    .option("--path <path>", "the page that it opens")
    .addOption(new Option("--key <key>", "which of your intercepts' keys").conflicts(["sandbox", "routegroup"]))
    .action(runs("preview", "preview"));
  ofSubject(preview.command("list"), "only those of this")
    .description("Show the links that have not ended")
    .action(runs("preview", "preview-list"));
  ofSubject(preview.command("revoke [link]"), "all those of this")
    .description("End a link, named by its id or URL, and cut its open connections")
    .action(runs("preview", "preview-revoke"));
  program
    .command("extension")
    .description("Write the browser extension to a folder, and say how to load it")
    .argument("[folder]", "where to write it", "devtunnel-extension")
    .option("--settings <file>", "bake in a team's settings, and access to their hosts")
    .option("--zip", "also write FOLDER.zip, to publish")
    .action(runs("preview", "extension"));

  program.hook("preAction", (_, command) => {
    if (program.opts().output !== "markdown" || WITH_MARKDOWN.includes(`${command.parent?.name()} ${command.name()}`))
      return;
    throw usageError("Only `preview`, `sandbox get` and `routegroup get` print markdown.", "Use text, json or yaml.");
  });
}

function ofSubject(command: Command, phrase: string): Command {
  return command
    .option("--sandbox <name>", `${phrase} sandbox`)
    .addOption(new Option("--routegroup <name>", `${phrase} route group`).conflicts("sandbox"));
}
