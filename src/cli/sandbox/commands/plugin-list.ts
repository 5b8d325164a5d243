import type { GlobalOptions } from "../../command.ts";
import { type Paint, print } from "../../output/print.ts";
import { tableWithHeading } from "../../output/text.ts";
import { withPlugins } from "../plugin-cluster.ts";
import { listPlugins, outputsOf, type Plugin, paramsOf } from "../plugins.ts";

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
