import type { GlobalOptions } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { print } from "../../output/print.ts";
import { tapsInNamespace, tapsTable } from "../tap-text.ts";

export async function run(options: GlobalOptions & { sandbox?: string }): Promise<void> {
  const { daemon } = await requireDaemon(options);
  const { taps } = await daemon.call("list", {});
  const overrides = tapsInNamespace(taps, options.namespace).filter(
    ({ kind, sandbox }) => kind === "override" && sandbox === (options.sandbox ?? sandbox),
  );
  await print(options, { overrides }, (result, paint) =>
    overrides.length > 0 ? tapsTable(result.overrides, paint, { owners: true }) : ["Nobody overrides anything."],
  );
}
