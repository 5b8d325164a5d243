import { type DeleteOptions, runDeleteCommand } from "../delete-named.ts";
import { withSandboxClient } from "../sandbox-reach.ts";
import { readRouteGroupFile } from "../spec-checks.ts";

export async function run(options: DeleteOptions): Promise<void> {
  await runDeleteCommand("route group", options, readRouteGroupFile, async (name, settled) => {
    await withSandboxClient(settled, ({ agent }) => agent("deleteGroup", { name }));
    return true;
  });
}
