import { print } from "../../output/print.ts";
import { interruptSignal } from "../../process.ts";
import { type SpecFileOptions, withClusterOf } from "../options.ts";
import { routeGroupLines } from "../output.ts";
import { withSandboxClient } from "../sandbox-client.ts";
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
