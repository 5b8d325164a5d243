import { readSandboxFile } from "../../sandbox/spec-checks.ts";
import { type DeleteOptions, deleteNamed } from "../sandbox/delete-named.ts";
import { withNamespaceOf } from "../sandbox/sandbox-place.ts";
import { withSandboxes } from "../sandbox/sandbox-reach.ts";
import { deleteSandbox } from "../sandbox/sandbox-removal.ts";

export async function run(options: DeleteOptions & { wait: boolean; force?: boolean }): Promise<void> {
  const { wait, force = false } = options;
  await deleteNamed("sandbox", options, readSandboxFile, async (name, given, spec) => {
    const settled = spec ? (await withNamespaceOf(given, spec)).options : given;
    await withSandboxes(settled, ({ agent }) => deleteSandbox(agent, name, { force, wait }));
    return wait;
  });
}
