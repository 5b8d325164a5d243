import { interruption } from "../../interruption.ts";
import { print } from "../../output/print.ts";
import type { FileOptions } from "../sandbox-names.ts";
import { withClusterOf } from "../sandbox-place.ts";
import { withSandboxes } from "../sandbox-reach.ts";
import { groupLines } from "../sandbox-text.ts";
import { readRouteGroupFile } from "../spec-checks.ts";

export async function run(options: FileOptions & { yes?: boolean }): Promise<void> {
  const declared = await readRouteGroupFile(options.filename, options.set ?? []);
  const { name, spec } = declared;
  const { group, connection } = await withSandboxes(
    await withClusterOf(options, declared),
    async ({ agent, namespace, connection }) => ({
      group: await agent("applyGroup", { name, namespace, spec }),
      connection,
    }),
    { install: { yes: options.yes === true, signal: interruption() } },
  );
  await print(options, group, (shown, paint) => groupLines(shown, paint, connection));
}
