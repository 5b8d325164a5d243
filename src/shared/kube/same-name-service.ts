import { suggest } from "../util/suggest.ts";

interface NamespacedName {
  name: string;
  namespace: string;
}

/** Returns a hint for a Service that is not in `known`, if Services of the same name exist in other namespaces. */
export function suggestSameNameService(
  { name, namespace }: NamespacedName,
  known: readonly NamespacedName[],
): string | undefined {
  const namespaces = known.filter((each) => each.name === name).map((each) => each.namespace);
  if (namespaces.includes(namespace)) return undefined;
  if (namespaces.length === 1) return `Did you mean "${name}.${namespaces[0]}"?`;
  return suggest(
    `${name}.${namespace}`,
    namespaces.map((other) => `${name}.${other}`),
  );
}
