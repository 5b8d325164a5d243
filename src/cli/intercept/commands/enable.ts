import { Argument } from "@commander-js/extra-typings";
import { parseServiceOrWorkload } from "../../arguments.ts";
import { type CommandOptions, defineCommand } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { Session } from "../../connect/session.ts";
import { serviceText } from "../../output/phrases.ts";
import { print } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { detailLines } from "../../output/text.ts";
import { viaDetails } from "../../output/via-text.ts";
import { interruptSignal } from "../../process.ts";
import { enableService } from "../divert.ts";
import { DIVERTING_FLAGS } from "../intercept-flags.ts";

const ARGUMENTS = [
  new Argument("<service>", "the Service, as NAME or NAME.NAMESPACE, or a workload, as deployment/NAME"),
] as const;

const FLAGS = [DIVERTING_FLAGS] as const;

type Options = CommandOptions<typeof FLAGS, typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Keep a Service ready between intercepts, so that each starts at once",
  arguments: ARGUMENTS,
  flags: FLAGS,
  examples: ["devtunnel enable products", "devtunnel enable products --restart"],
  run,
});

async function run(options: Options): Promise<void> {
  const named = parseServiceOrWorkload(options.service, options.namespace);
  const session = await Session.begin(options, await requireDaemon(options), interruptSignal());
  await session.run(async () => {
    const name = { ...named, namespace: named.namespace ?? session.summary.namespace };
    const result = await enableService(session, options, name);
    const { diversion, callers, warnings, failure } = result;
    // The Service is diverted even if the restart failed or was interrupted, so that is kept and reported first.
    await session.keep();
    await print(options, { ...diversion, callers, warnings }, (shown) => [
      ...shown.callers.restarted.map((workload) => `Restarted ${workload}.`),
      `${serviceText(shown)} stays enabled until \`devtunnel disable ${serviceText(shown)}\`.`,
      ...detailLines(viaDetails([result])),
    ]);
    for (const warning of warnings) warn(warning);
    if (failure) throw failure;
  });
}
