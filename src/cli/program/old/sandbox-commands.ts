import type { Command } from "commander";
import { collect, runs, viaOption, YES } from "./command-parts.ts";
import { addSandboxEnvironmentCommands } from "./run-commands.ts";

// The flags of `sandbox`, `routegroup` and `plugin`.

export function addSandboxCommands(program: Command): void {
  const sandbox = program
    .command("sandbox")
    .alias("sb")
    .description("Forks and local workloads under one routing key, stored in the cluster");
  applying(sandbox, "Create or update a sandbox, and wait until it works")
    .option("--wait-timeout <time>", "how long resources and forks may take", "3m")
    .option("--no-wait", "do not wait for the forks' pods")
    .addOption(viaOption())
    .option("--force", "go ahead where a NetworkPolicy, a mesh or session affinity would work differently")
    .option("--unprivileged", "use no root if local workloads need a connection first")
    .option(...YES)
    .action(runs("sandbox", "sandbox-apply", { keepsRoot: true }));
  getting(sandbox, "Show a sandbox, and why it is not ready").action(runs("sandbox", "sandbox-get"));
  listing(sandbox, "Show every sandbox").action(runs("sandbox", "sandbox-list"));
  deleting(sandbox, "Remove a sandbox with its forks and resources")
    .option("--no-wait", "return at once; the agent does the rest")
    .option("--force", "remove it even if a delete step fails")
    .action(runs("sandbox", "sandbox-delete"));
  addSandboxEnvironmentCommands(sandbox);

  const group = program
    .command("routegroup")
    .alias("rg")
    .description("One routing key for all the sandboxes that have certain labels");
  applying(group, "Create or update a route group")
    .option(...YES)
    .action(runs("sandbox", "routegroup-apply"));
  getting(group, "Show a route group and its sandboxes").action(runs("sandbox", "routegroup-get"));
  listing(group, "Show every route group").action(runs("sandbox", "routegroup-list"));
  deleting(group, "Remove a route group; its sandboxes stay").action(runs("sandbox", "routegroup-delete"));

  const plugin = program
    .command("plugin")
    .alias("resourceplugin")
    .description("Steps that make and remove a sandbox's resources, such as a database");
  applying(plugin, "Create or update a plugin").action(runs("sandbox", "plugin-apply"));
  getting(plugin, "Show a plugin").action(runs("sandbox", "plugin-get"));
  listing(plugin, "Show the namespace's plugins").action(runs("sandbox", "plugin-list"));
  deleting(plugin, "Remove a plugin; sandboxes keep their delete steps").action(runs("sandbox", "plugin-delete"));
}

function applying(parent: Command, description: string): Command {
  return templated(
    parent.command("apply").requiredOption("-f, --filename <file>", "a YAML or JSON file, or - for stdin"),
  ).description(description);
}

function getting(parent: Command, description: string): Command {
  return parent.command("get <name>").description(description);
}

function listing(parent: Command, description: string): Command {
  return parent.command("list").description(description);
}

function deleting(parent: Command, description: string): Command {
  return templated(parent.command("delete [name]").option("-f, --filename <file>", "take the name from this file"))
    .option("--ignore-not-found", "succeed if there is none")
    .description(description);
}

function templated(command: Command): Command {
  return command.option("--set <name=value>", "the value of @{name} in the file; repeatable", collect);
}
