import { parseService } from "../../arguments.ts";
import type { GlobalOptions } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { print } from "../../output/print.ts";
import { withSpinner } from "../../output/terminal.ts";
import { pluralize } from "../../output/text.ts";

export async function run(options: GlobalOptions & { service: string }): Promise<void> {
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
