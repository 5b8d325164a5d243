import { readFileSync } from "node:fs";
import { parse } from "yaml";

/** The Role of this name in docs/reference/security.md. */
export function documentedRole(name: string) {
  const page = readFileSync(new URL("../../../docs/reference/security.md", import.meta.url), "utf8");
  const objects = [...page.matchAll(/^```yaml\r?\n(.*?)^```/gms)].map(([, text]) => parse(text));
  const role = objects.find((object) => object.kind === "Role" && object.metadata.name === name);
  if (!role) throw new Error(`docs/reference/security.md has no Role ${name}`);
  return role;
}
