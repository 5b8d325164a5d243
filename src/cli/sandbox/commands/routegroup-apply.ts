import { interruptSignal } from "../../interruption.ts";
import { print } from "../../output/print.ts";
import type { SpecFileOptions } from "../sandbox-names.ts";
import { withClusterOf } from "../sandbox-place.ts";
import { withSandboxClient } from "../sandbox-reach.ts";
import { routeGroupLines } from "../sandbox-text.ts";
import { readRouteGroupFile } from "../spec-checks.ts";

export async function run(options: SpecFileOptions & { yes?: boolean }): Promise<void> {
  const declared = await readRouteGroupFile(options.filename, options.set ?? []);
  const { name, spec } = declared;
  const { group, connection } = await withSandboxClient(
    await withClusterOf(options, declared),
    async ({ agent, namespace, connection }) => ({
      group: await agent("applyGroup", { name, namespace, spec }),
      connection,
    }),
    { install: { yes: options.yes === true, signal: interruptSignal() } },
  );
  await print(options, group, (shown, paint) => routeGroupLines(shown, paint, connection));
}
