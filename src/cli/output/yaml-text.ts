import { stringify } from "yaml";

/** Kubernetes and many other readers follow YAML 1.1, where `no` and `1_000` must be quoted to stay strings. */
export function yamlText(value: unknown): string {
  return stringify(value, { version: "1.1", aliasDuplicateObjects: false, lineWidth: 0 });
}
