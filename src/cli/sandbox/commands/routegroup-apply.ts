import { interruptSignal } from "../../interruption.ts";
import { print } from "../../output/print.ts";
import type { SpecFileOptions } from "../sandbox-names.ts";
import { withClusterOf } from "../options.ts";
import { withSandboxClient } from "../sandbox-client.ts";
import { routeGroupLines } from "../output.ts";
import { readRouteGroupFile } from "../sandbox-file.ts";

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
