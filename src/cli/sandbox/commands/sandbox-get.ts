import type { GlobalOptions } from "../../command.ts";
import { printWithLinks } from "../../preview/endpoint-links.ts";
import { parseName } from "../options.ts";
import { sandboxLines } from "../output.ts";
import { withSandboxClient } from "../sandbox-client.ts";

export async function run(options: GlobalOptions & { name: string }): Promise<void> {
  const name = parseName(options.name);
  await withSandboxClient(options, async (reach) =>
    printWithLinks(options, reach, await reach.agent("get", { name }), sandboxLines),
  );
}
