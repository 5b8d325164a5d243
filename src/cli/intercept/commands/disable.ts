import { Argument } from "@commander-js/extra-typings";
import { displayName } from "../../../shared/protocol/router/workload-name.ts";
import { parseServiceOrWorkload } from "../../arguments.ts";
import { type CommandOptions, defineCommand } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { serviceText } from "../../output/phrases.ts";
import { print } from "../../output/print.ts";
import { withSpinner } from "../../output/terminal.ts";
import { pluralize } from "../../output/text.ts";

const ARGUMENTS = [
  new Argument("<service>", "the Service, as NAME or NAME.NAMESPACE, or a workload, as deployment/NAME"),
] as const;

type Options = CommandOptions<[], typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Undo enable, so that the Service's requests go straight to its pods once it has no routes",
  arguments: ARGUMENTS,
  examples: ["devtunnel disable products"],
  run,
});

async function run(options: Options): Promise<void> {
  const named = parseServiceOrWorkload(options.service, options.namespace);
  const { daemon, summary } = await requireDaemon(options);
  const request = { ...named, namespace: named.namespace ?? summary.namespace };
  const result = await withSpinner(`Disabling ${displayName(named.service)}`, () => daemon.call("disable", request));
  await print(options, { ...request, ...result }, ({ service, namespace, wasEnabled, routes }) => {
    const name = serviceText({ service, namespace });
    if (!wasEnabled) return [`${name} was not enabled.`];
    return [
      routes > 0
        ? `${name} is disabled, but still has ${pluralize(routes, "route")}.`
        : `${name} is disabled. New connections go straight to its pods.`,
    ];
  });
}
