import { readRouteGroupFile } from "../../sandbox/spec-checks.ts";
import { type DeleteOptions, deleteNamed } from "../sandbox/delete-named.ts";
import { withSandboxes } from "../sandbox/sandbox-reach.ts";

export async function run(options: DeleteOptions): Promise<void> {
  await deleteNamed("route group", options, readRouteGroupFile, async (name, settled) => {
    await withSandboxes(settled, ({ agent }) => agent("deleteGroup", { name }));
    return true;
  });
}
