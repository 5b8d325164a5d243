import type { GlobalOptions } from "../../command.ts";
import { tableWithHeading } from "../../output/text.ts";
import { type Paint, print } from "../../output/print.ts";
import { outputsOf, paramsOf } from "../plugins.ts";
import { withPlugins } from "../plugin-cluster.ts";
import { listPlugins, type Plugin } from "../plugin-store.ts";

export async function run(options: GlobalOptions): Promise<void> {
  await print(options, await withPlugins(options, listPlugins), render);
}

function render(plugins: Plugin[], paint: Paint): string[] {
  if (plugins.length === 0) return ["There are no plugins in this namespace."];
  const rows = plugins.map(({ name, spec }) => [
    name,
    spec.runner.image,
    paramsOf(spec).join(", "),
    outputsOf(spec).join(", "),
  ]);
  return tableWithHeading(["NAME", "IMAGE", "PARAMS", "OUTPUTS"], rows, paint);
}
