import { suggest } from "../util/suggest.ts";

interface NamespacedName {
  name: string;
  namespace: string;
}

/** For a Service that `known` lacks, a hint that names those of the same name in other namespaces, if there are any. */
export function suggestSameNameService(
  { name, namespace }: NamespacedName,
  known: readonly NamespacedName[],
): string | undefined {
  const homes = known.filter((each) => each.name === name).map((each) => each.namespace);
  if (homes.includes(namespace)) return undefined;
  if (homes.length === 1) return `Did you mean "${name}.${homes[0]}"?`;
  return suggest(
    `${name}.${namespace}`,
    homes.map((home) => `${name}.${home}`),
  );
}
