import { Argument } from "@commander-js/extra-typings";
import { readAllPages } from "../../../shared/protocol/sandbox/calls.ts";
import { defineCommand } from "../../command.ts";
import { YES_FLAG } from "../../connect/connect-flags.ts";
import { print } from "../../output/print.ts";
import { printWithLinks } from "../../preview/endpoint-links.ts";
import { interruptSignal } from "../../process.ts";
import { DELETE_FLAGS, runDeleteCommand } from "../delete.ts";
import { parseName, SPEC_FILE_FLAGS, withClusterOf } from "../options.ts";
import { reportTable, routeGroupLines } from "../output.ts";
import { emptyIfNoAgent, withSandboxClient } from "../sandbox-client.ts";
import { readRouteGroupFile } from "../sandbox-file.ts";

const applyCommand = defineCommand({
  description: "Create or update a route group",
  flags: [...SPEC_FILE_FLAGS, YES_FLAG],
  examples: ["devtunnel routegroup apply -f checkout.yaml"],
  async run(options) {
    const declared = await readRouteGroupFile(options.filename, options.set ?? []);
    const { name, spec } = declared;
    const { group, connection } = await withSandboxClient(
      await withClusterOf(options, declared),
      async ({ agent, namespace, connection }) => ({
        group: await agent("applyGroup", { name, namespace, spec }),
        connection,
      }),
      { install: { yes: options.yes === true, signal: interruptSignal() } },
    );
    await print(options, group, (report, paint) => routeGroupLines(report, paint, connection));
  },
});

const getCommand = defineCommand({
  description: "Show a route group and its sandboxes",
  arguments: [new Argument("<name>", "the route group's name")],
  printsMarkdown: true,
  examples: ["devtunnel routegroup get checkout"],
  async run(options) {
    const name = parseName(options.name);
    await withSandboxClient(options, async (client) =>
      printWithLinks(options, client, await client.agent("getGroup", { name }), routeGroupLines),
    );
  },
});

const listCommand = defineCommand({
  description: "List the route groups",
  examples: ["devtunnel routegroup list"],
  async run(options) {
    const reading = withSandboxClient(options, ({ agent }) => readAllPages((page) => agent("listGroups", page)));
    await print(options, await reading.catch(emptyIfNoAgent), (groups, paint) =>
      groups.length > 0
        ? reportTable(groups, paint, ["SANDBOXES", ({ sandboxes }) => sandboxes.join(", ")])
        : ["There are no route groups."],
    );
  },
});

const deleteCommand = defineCommand({
  description: "Delete a route group, but not its sandboxes",
  arguments: [new Argument("[name]", "the route group's name, unless -f gives it")],
  flags: DELETE_FLAGS,
  examples: ["devtunnel routegroup delete checkout"],
  run: (options) =>
    runDeleteCommand("route group", options, readRouteGroupFile, async (name, resolved) => {
      await withSandboxClient(resolved, ({ agent }) => agent("deleteGroup", { name }));
      return true;
    }),
});

export const command = defineCommand({
  description: "Manage route groups, which give one routing key to all the sandboxes that have certain labels",
  subcommands: { apply: applyCommand, get: getCommand, list: listCommand, delete: deleteCommand },
});
