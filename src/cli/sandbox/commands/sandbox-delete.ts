import { type DeleteOptions, deleteNamed } from "../delete-named.ts";
import { withNamespaceOf } from "../sandbox-place.ts";
import { withSandboxes } from "../sandbox-reach.ts";
import { deleteSandbox } from "../sandbox-removal.ts";
import { readSandboxFile } from "../spec-checks.ts";

export async function run(options: DeleteOptions & { wait: boolean; force?: boolean }): Promise<void> {
  const { wait, force = false } = options;
  await deleteNamed("sandbox", options, readSandboxFile, async (name, given, spec) => {
    const settled = spec ? (await withNamespaceOf(given, spec)).options : given;
    await withSandboxes(settled, ({ agent }) => deleteSandbox(agent, name, { force, wait }));
    return wait;
  });
}
