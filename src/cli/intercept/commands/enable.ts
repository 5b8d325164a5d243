import type { Via } from "../../../shared/protocol/tunnel/messages.ts";
import { unlessAborted } from "../../../shared/util/async.ts";
import { parseService } from "../../arguments.ts";
import type { GlobalOptions } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { print } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";
import { assertRestartable, type CallerFlags, checkCallers } from "../callers/check-callers.ts";

export async function run(options: GlobalOptions & CallerFlags & { service: string; via?: Via }): Promise<void> {
  const named = parseService(options.service, options.namespace);
  const attached = await requireDaemon(options);
  const { daemon, summary } = attached;
  const request = { ...named, namespace: named.namespace ?? summary.namespace, via: options.via, force: options.force };
  const signal = interruptSignal();
  if (options.restart) await assertRestartable(attached, request.namespace, signal);
  const diverted = await withSpinner(`Diverting ${named.service}`, () =>
    unlessAborted(daemon.call("enable", request), signal),
  );
  const undo = (): Promise<unknown> => daemon.call("disable", request);
  const settled = await checkCallers(options, { attached, diverted, undo, signal });
  const warnings = [...diverted.warnings, ...settled.warnings];
  await print(
    options,
    { ...diverted.diversion, callers: settled.callers, warnings },
    ({ service, namespace, callers }) => [
      ...callers.restarted.map((name) => `Restarted ${name}.`),
      `${service}.${namespace} stays on the agent until \`devtunnel disable ${service}.${namespace}\`.`,
    ],
  );
  for (const warning of warnings) warn(warning);
  if (settled.failure) throw settled.failure;
}
