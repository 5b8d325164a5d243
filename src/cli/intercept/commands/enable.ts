import { Argument } from "@commander-js/extra-typings";
import { parseService } from "../../arguments.ts";
import { type CommandOptions, defineCommand } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { Session } from "../../connect/session.ts";
import { print } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";
import { enableService } from "../divert.ts";
import { DIVERTING_FLAGS } from "../intercept-flags.ts";

const ARGUMENTS = [new Argument("<service>", "the Service, as NAME or NAME.NAMESPACE")] as const;

const FLAGS = [DIVERTING_FLAGS] as const;

type Options = CommandOptions<typeof FLAGS, typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Keep a Service diverted to the agent between intercepts",
  arguments: ARGUMENTS,
  flags: FLAGS,
  examples: ["devtunnel enable products", "devtunnel enable products --restart"],
  run,
});

async function run(options: Options): Promise<void> {
  const named = parseService(options.service, options.namespace);
  const session = await Session.begin(options, await requireDaemon(options), interruptSignal());
  await session.run(async () => {
    const name = { ...named, namespace: named.namespace ?? session.summary.namespace };
    const { diversion, callers, warnings, failure } = await enableService(session, options, name);
    // The Service is diverted even if the restart failed or was interrupted, so that is kept and reported first.
    await session.keep();
    await print(options, { ...diversion, callers, warnings }, ({ service, namespace, callers: { restarted } }) => [
      ...restarted.map((workload) => `Restarted ${workload}.`),
      `${service}.${namespace} stays on the agent until \`devtunnel disable ${service}.${namespace}\`.`,
    ]);
    for (const warning of warnings) warn(warning);
    if (failure) throw failure;
  });
}
