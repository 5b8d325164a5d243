import { fileURLToPath } from "node:url";
import { version } from "../../../package.json";

export const VERSION: string = version;

/** The path of a built program. Bundled code lies in `dist` itself; tests run this file from `src`. */
export function builtFile(
  name:
    | "cli.js"
    | "daemon.js"
    | "forwarder.js"
    | "run-guard.js"
    | "helper.js"
    | "agent.cjs"
    | "relay.cjs"
    | "router.cjs"
    | `extension-${string}`,
): string {
  const folder = import.meta.url.endsWith(".ts") ? "../../../dist/" : "./";
  return fileURLToPath(new URL(folder + name, import.meta.url));
}
