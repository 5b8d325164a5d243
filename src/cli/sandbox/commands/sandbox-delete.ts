import { type DeleteOptions, deleteSandbox, runDeleteCommand } from "../delete.ts";
import { withNamespaceOf } from "../options.ts";
import { withSandboxClient } from "../sandbox-client.ts";
import { readSandboxFile } from "../sandbox-file.ts";

export async function run(options: DeleteOptions & { wait: boolean; force?: boolean }): Promise<void> {
  const { wait, force = false } = options;
  await runDeleteCommand("sandbox", options, readSandboxFile, async (name, given, spec) => {
    const settled = spec ? (await withNamespaceOf(given, spec)).options : given;
    await withSandboxClient(settled, ({ agent }) => deleteSandbox(agent, name, { force, wait }));
    return wait;
  });
}
