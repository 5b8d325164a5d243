import { parseService } from "../../arguments.ts";
import type { GlobalOptions } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { Session } from "../../connect/session.ts";
import { print } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";
import { type DivertFlags, enableService } from "../divert.ts";

export async function run(options: GlobalOptions & DivertFlags & { service: string }): Promise<void> {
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
