import type { AttachedDaemon } from "../connect/attach.ts";
import { warn } from "../output/terminal.ts";
import { sandboxesThroughDaemon } from "./sandbox-agent.ts";
import { parseName } from "./sandbox-names.ts";

/** The key of the sandbox or route group that a flag names. */
export async function routingKeyFromFlags(
  attached: AttachedDaemon,
  flags: { sandbox?: string; routegroup?: string },
): Promise<string> {
  const name = parseName(flags.sandbox ?? flags.routegroup ?? "");
  const { routingKey, status } = await sandboxesThroughDaemon(attached)(
    flags.sandbox === undefined ? "getGroup" : "get",
    {
      name,
    },
  );
  if (!status.ready) warn(`${name} is not ready. ${status.message}`);
  return routingKey;
}
