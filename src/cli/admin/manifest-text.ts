import type { GlobalOptions } from "../command.ts";
import { terminalSafeJson } from "../output/text.ts";
import { yamlText } from "../output/yaml-text.ts";

/** Formats Kubernetes objects for `kubectl apply`: as YAML documents, or as a JSON List. */
export function manifestText(items: object[], { output }: Pick<GlobalOptions, "output">): string {
  if (output !== "json") return items.map(yamlText).join("---\n");
  return `${terminalSafeJson({ apiVersion: "v1", kind: "List", items }, 2)}\n`;
}
