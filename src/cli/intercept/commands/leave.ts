import { Argument } from "@commander-js/extra-typings";
import { parseServiceOrWorkload } from "../../arguments.ts";
import { type CommandOptions, defineCommand } from "../../command.ts";
import { assertFlagsMatchConnection, findDaemon, requireDaemon } from "../../connect/attach.ts";
import { leftRouteLines } from "../../output/phrases.ts";
import { print } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";

const ARGUMENTS = [
  new Argument("[service]", "the Service, as NAME or NAME.NAMESPACE, or a workload, as deployment/NAME"),
] as const;

type Options = CommandOptions<[], typeof ARGUMENTS>;

export const command = defineCommand({
  description: "End your intercepts of a Service, or all of yours",
  arguments: ARGUMENTS,
  examples: ["devtunnel leave products", "devtunnel leave # all of yours"],
  run,
});

async function run(options: Options): Promise<void> {
  const { service, namespace } = options;
  const which = service === undefined ? { namespace } : parseServiceOrWorkload(service, namespace);
  const attached = service === undefined ? await findDaemon() : await requireDaemon(options);
  if (attached && service === undefined) await assertFlagsMatchConnection(options, attached.summary);
  const result = attached
    ? await withSpinner("Leaving", () => attached.daemon.call("leave", which))
    : { left: [], warnings: [] };
  await print(options, result, (left) => (left.left.length > 0 ? leftRouteLines(left) : ["You have no intercepts."]));
  for (const warning of result.warnings) warn(warning);
}
