import { readAllPages, type SandboxCall } from "../../shared/protocol/sandbox/calls.ts";
import { dropLocalRoutes } from "../../shared/protocol/sandbox/local-routes.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { assertFlagsMatchConnection, findDaemon } from "../connect/attach.ts";
import type { GlobalOptions } from "../command.ts";
import { warn, withSpinner } from "../output/terminal.ts";
import { sandboxesThroughDaemon } from "./sandbox-agent.ts";

export async function deleteSandbox(
  agent: SandboxCall,
  name: string,
  how: { force: boolean; wait: boolean },
): Promise<void> {
  const { routingKey } = await agent("get", { name });
  const { warnings } = await withSpinner(`Deleting ${name}`, (progress) => agent("delete", { name, ...how }, progress));
  dropLocalRoutes(defaultStateDir(), routingKey);
  for (const warning of warnings) warn(warning);
}

/** Deletes the sandboxes whose local workloads go to this laptop. One that fails does not hold up the others. */
export async function deleteLocalSandboxes(
  options: GlobalOptions,
): Promise<{ deleted: string[]; failures: unknown[] }> {
  const attached = await findDaemon();
  if (!attached) {
    warn(
      "No sandbox was deleted, since only a connection tells which are this machine's. See `devtunnel sandbox list`.",
    );
    return { deleted: [], failures: [] };
  }
  await assertFlagsMatchConnection(options, attached.summary);
  const agent = sandboxesThroughDaemon(attached);
  const [deleted, failures]: [string[], unknown[]] = [[], []];
  const failed = (error: unknown): [] => {
    failures.push(error);
    return [];
  };
  for (const { name, mine } of await readAllPages((page) => agent("list", page)).catch(failed)) {
    if (mine) await deleteSandbox(agent, name, { force: false, wait: true }).then(() => deleted.push(name), failed);
  }
  attached.daemon.close();
  return { deleted, failures };
}
