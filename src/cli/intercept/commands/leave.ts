import { parseService } from "../../arguments.ts";
import { assertMeant, attach, findDaemon } from "../../connect/attach.ts";
import type { GlobalOptions } from "../../options.ts";
import { print } from "../../output/print.ts";
import { step, warn } from "../../output/terminal.ts";
import { leftLines } from "../../output/wording.ts";

export async function run(options: GlobalOptions & { service?: string }): Promise<void> {
  const { service, namespace } = options;
  const which = service === undefined ? { namespace } : parseService(service, namespace);
  const attached = service === undefined ? await findDaemon() : await attach(options);
  if (attached && service === undefined) await assertMeant(options, attached.summary);
  const result = attached
    ? await step("Leaving", () => attached.daemon.call("leave", which))
    : { left: [], warnings: [] };
  await print(options, result, (left) => (left.left.length > 0 ? leftLines(left) : ["You have no intercepts."]));
  for (const warning of result.warnings) warn(warning);
}
