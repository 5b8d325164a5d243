import type { Developer } from "./developer.ts";
import { withoutRouters } from "./expectations.ts";
import type { Namespace } from "./namespace.ts";

/** Applies a sandbox, route group or plugin, which must succeed, and returns what the command reports. */
export async function apply(
  developer: Developer,
  command: string,
  declared: { name: string; spec: object },
  ...flags: string[]
) {
  return developer.json(
    command,
    "apply",
    "-f",
    await developer.write(`${declared.name}.json`, JSON.stringify(declared)),
    ...flags,
  );
}

/** What the namespace holds, with its Jobs and without its routers. */
export async function everything(namespace: Namespace) {
  const [snapshot, others] = await Promise.all([
    namespace.snapshot(),
    namespace.kubectl("get", "jobs,replicasets", "--output", "name"),
  ]);
  return { ...withoutRouters(snapshot), others };
}
