import { Argument, Option } from "@commander-js/extra-typings";
import { readAllPages, type SandboxReport } from "../../../shared/protocol/sandbox/calls.ts";
import { defineCommand } from "../../command.ts";
import { print } from "../../output/print.ts";
import { printWithLinks } from "../../preview/endpoint-links.ts";
import { DELETE_FLAGS, deleteSandbox, runDeleteCommand } from "../delete.ts";
import { parseName, withNamespaceOf } from "../options.ts";
import { reportTable, sandboxLines } from "../output.ts";
import { emptyIfNoAgent, withSandboxClient } from "../sandbox-client.ts";
import { readSandboxFile } from "../sandbox-file.ts";
import { command as applyCommand } from "./sandbox-apply.ts";
import { getEnvCommand, getFilesCommand } from "./sandbox-environment.ts";

const getCommand = defineCommand({
  description: "Show a sandbox and, if it is not ready, the reason",
  arguments: [new Argument("<name>", "the sandbox's name")],
  printsMarkdown: true,
  examples: ["devtunnel sandbox get pr-482", "devtunnel sandbox get pr-482 -o json"],
  async run(options) {
    const name = parseName(options.name);
    await withSandboxClient(options, async (client) =>
      printWithLinks(options, client, await client.agent("get", { name }), sandboxLines),
    );
  },
});

const listCommand = defineCommand({
  description: "List the sandboxes",
  examples: ["devtunnel sandbox list"],
  async run(options) {
    const reading = withSandboxClient(options, ({ agent }) => readAllPages((page) => agent("list", page)));
    await print(options, await reading.catch(emptyIfNoAgent), (sandboxes, paint) =>
      sandboxes.length > 0 ? reportTable(sandboxes, paint, ["WORKLOADS", workloadsCell]) : ["There are no sandboxes."],
    );
  },
});

const deleteCommand = defineCommand({
  description: "Delete a sandbox with its forks and resources",
  arguments: [new Argument("[name]", "the sandbox's name, unless -f gives it")],
  flags: [
    ...DELETE_FLAGS,
    new Option("--no-wait", "return at once, while the agent finishes deleting"),
    new Option("--force", "delete the sandbox even if a plugin's delete step fails"),
  ],
  examples: ["devtunnel sandbox delete pr-482", "devtunnel sandbox delete -f pull-request.yaml --set pr=482"],
  async run(options) {
    const { wait, force = false } = options;
    await runDeleteCommand("sandbox", options, readSandboxFile, async (name, given, spec) => {
      const resolved = spec ? (await withNamespaceOf(given, spec)).options : given;
      await withSandboxClient(resolved, ({ agent }) => deleteSandbox(agent, name, { force, wait }));
      return wait;
    });
  },
});

export const command = defineCommand({
  description: "Manage sandboxes: forks and local workloads under one routing key, stored in the cluster",
  subcommands: {
    apply: applyCommand,
    get: getCommand,
    list: listCommand,
    delete: deleteCommand,
    "get-env": getEnvCommand,
    "get-files": getFilesCommand,
  },
});

function workloadsCell(sandbox: SandboxReport): string {
  return sandbox.workloads.map(({ name, type }) => `${name} (${type})`).join(", ");
}
