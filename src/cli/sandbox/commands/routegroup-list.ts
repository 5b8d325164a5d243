import { everyPage } from "../../../shared/protocol/sandbox/calls.ts";
import type { GlobalOptions } from "../../options.ts";
import { print } from "../../output/print.ts";
import { noneWithoutAgent, withSandboxes } from "../sandbox-reach.ts";
import { reportTable } from "../sandbox-text.ts";

export async function run(options: GlobalOptions): Promise<void> {
  const reading = withSandboxes(options, ({ agent }) => everyPage((page) => agent("listGroups", page)));
  await print(options, await reading.catch(noneWithoutAgent), (all, paint) =>
    all.length > 0
      ? reportTable(all, paint, ["SANDBOXES", ({ sandboxes }) => sandboxes.join(", ")])
      : ["There are no route groups."],
  );
}
