import { readAllPages } from "../../../shared/protocol/sandbox/calls.ts";
import type { GlobalOptions } from "../../command.ts";
import { print } from "../../output/print.ts";
import { reportTable } from "../output.ts";
import { emptyIfNoAgent, withSandboxClient } from "../sandbox-client.ts";

export async function run(options: GlobalOptions): Promise<void> {
  const reading = withSandboxClient(options, ({ agent }) => readAllPages((page) => agent("listGroups", page)));
  await print(options, await reading.catch(emptyIfNoAgent), (all, paint) =>
    all.length > 0
      ? reportTable(all, paint, ["SANDBOXES", ({ sandboxes }) => sandboxes.join(", ")])
      : ["There are no route groups."],
  );
}
