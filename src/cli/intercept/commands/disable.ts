import { Argument } from "@commander-js/extra-typings";
import { parseService } from "../../arguments.ts";
import { type CommandOptions, defineCommand } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { print } from "../../output/print.ts";
import { withSpinner } from "../../output/terminal.ts";
import { pluralize } from "../../output/text.ts";

const ARGUMENTS = [new Argument("<service>", "the Service, as NAME or NAME.NAMESPACE")] as const;

type Options = CommandOptions<[], typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Undo enable, so that the Service is restored once it has no routes",
  arguments: ARGUMENTS,
  examples: ["devtunnel disable products"],
  run,
});

async function run(options: Options): Promise<void> {
  const named = parseService(options.service, options.namespace);
  const { daemon, summary } = await requireDaemon(options);
  const request = { ...named, namespace: named.namespace ?? summary.namespace };
  const result = await withSpinner(`Restoring ${named.service}`, () => daemon.call("disable", request));
  await print(options, { ...request, ...result }, ({ service, namespace, wasEnabled, routes }) => {
    const name = `${service}.${namespace}`;
    if (!wasEnabled) return [`${name} was not enabled.`];
    return [
      routes > 0
        ? `${name} is disabled, but stays on the agent for ${pluralize(routes, "route")}.`
        : `${name} is restored.`,
    ];
  });
}
