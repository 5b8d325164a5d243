import { type DeleteOptions, runDeleteCommand } from "../delete.ts";
import { withSandboxClient } from "../sandbox-client.ts";
import { readRouteGroupFile } from "../sandbox-file.ts";

export async function run(options: DeleteOptions): Promise<void> {
  await runDeleteCommand("route group", options, readRouteGroupFile, async (name, settled) => {
    await withSandboxClient(settled, ({ agent }) => agent("deleteGroup", { name }));
    return true;
  });
}
