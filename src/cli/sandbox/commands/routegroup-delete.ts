import { type DeleteOptions, deleteNamed } from "../delete-named.ts";
import { withSandboxes } from "../sandbox-reach.ts";
import { readRouteGroupFile } from "../spec-checks.ts";

export async function run(options: DeleteOptions): Promise<void> {
  await deleteNamed("route group", options, readRouteGroupFile, async (name, settled) => {
    await withSandboxes(settled, ({ agent }) => agent("deleteGroup", { name }));
    return true;
  });
}
