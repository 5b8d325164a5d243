import { type DeleteOptions, runDeleteCommand } from "../delete-named.ts";
import { withNamespaceOf } from "../sandbox-place.ts";
import { withSandboxClient } from "../sandbox-reach.ts";
import { deleteSandbox } from "../sandbox-removal.ts";
import { readSandboxFile } from "../spec-checks.ts";

export async function run(options: DeleteOptions & { wait: boolean; force?: boolean }): Promise<void> {
  const { wait, force = false } = options;
  await runDeleteCommand("sandbox", options, readSandboxFile, async (name, given, spec) => {
    const settled = spec ? (await withNamespaceOf(given, spec)).options : given;
    await withSandboxClient(settled, ({ agent }) => deleteSandbox(agent, name, { force, wait }));
    return wait;
  });
}
