import type { Attached } from "../connect/attach.ts";
import { warn } from "../output/terminal.ts";
import { throughDaemon } from "./sandbox-agent.ts";
import { parseName } from "./sandbox-names.ts";

/** The key of the sandbox or route group that a flag names. */
export async function keyNamedBy(
  attached: Attached,
  flags: { sandbox?: string; routegroup?: string },
): Promise<string> {
  const name = parseName(flags.sandbox ?? flags.routegroup ?? "");
  const { routingKey, status } = await throughDaemon(attached)(flags.sandbox === undefined ? "getGroup" : "get", {
    name,
  });
  if (!status.ready) warn(`${name} is not ready. ${status.message}`);
  return routingKey;
}
