// Computes a container's environment variables as the kubelet does.
import { type ConfigSources, type SourceContents, Unavailable } from "./config-sources.ts";
import type { ReadDownward } from "./downward-api.ts";
import type { EnvVar, PodContainer } from "./pod-spec.ts";

/** Variables by name. The values are bytes, because a Secret's value need not be text. */
export type Variables = Map<string, Buffer>;

export interface VariableLookups {
  sources: ConfigSources;
  downward: ReadDownward;
  /** Called for each variable or file that has to be left out. */
  omit(what: string, why: Unavailable): void;
}

/**
 * Returns the variables that a container declares. As in the kubelet, `envFrom` comes before `env`, and a later entry
 * wins. `$(NAME)` is expanded only in literal values, from the earlier variables and then from the Service variables in
 * `links`.
 */
export async function variablesOf(
  container: PodContainer,
  links: Variables,
  lookups: VariableLookups,
): Promise<Variables> {
  const [imported, referenced] = await Promise.all([
    Promise.all(container.envFrom.map((from) => importedBy(from, lookups))),
    Promise.all(container.env.map((entry) => referencedBy(entry, lookups))),
  ]);
  const variables: Variables = new Map(imported.flat());
  const missing = new Map<string, Unavailable>();
  for (const [index, { name, value: literal }] of container.env.entries()) {
    let unavailable: Unavailable | undefined;
    const lookUp = (other: string): Buffer | undefined => {
      unavailable ??= missing.get(other);
      return variables.get(other) ?? links.get(other);
    };
    const expanded = literal ? expandReferences(literal, lookUp) : referenced[index];
    // A value that refers to an unavailable variable would be wrong, so it is left out too.
    const value = unavailable ?? expanded;
    if (value instanceof Unavailable) {
      missing.set(name, value);
      variables.delete(name);
    } else if (value) {
      missing.delete(name);
      variables.set(name, value);
    }
  }
  for (const [name, why] of missing) lookups.omit(name, why);
  return variables;
}

async function importedBy(
  { prefix, configMapRef, secretRef }: PodContainer["envFrom"][number],
  { sources, omit }: VariableLookups,
): Promise<[string, Buffer][]> {
  let contents: SourceContents | Unavailable | undefined;
  if (configMapRef) contents = await sources.contents("ConfigMap", configMapRef);
  else if (secretRef) contents = await sources.contents("Secret", secretRef);
  if (!(contents instanceof Unavailable))
    return [...(contents?.data ?? [])].map(([key, value]) => [prefix + key, value]);
  omit(`the keys of the Secret ${secretRef?.name}`, contents);
  return [];
}

/**
 * Resolves an entry's `valueFrom`. Returns undefined if an optional reference is missing, so that an earlier value
 * stays.
 */
async function referencedBy(
  { value, valueFrom }: EnvVar,
  { sources, downward }: VariableLookups,
): Promise<Buffer | Unavailable | undefined> {
  if (value || !valueFrom) return Buffer.alloc(0);
  if (valueFrom.fieldRef || valueFrom.resourceFieldRef) return downward(valueFrom);
  if (valueFrom.configMapKeyRef) return sources.value("ConfigMap", valueFrom.configMapKeyRef);
  if (valueFrom.secretKeyRef) return sources.value("Secret", valueFrom.secretKeyRef);
  return new Unavailable(`${Object.keys(valueFrom).join(", ")} is not supported`);
}

/**
 * Replaces `$(NAME)` and `$$` as the kubelet does: in one pass, and leaving a reference to an unknown name as it is.
 */
export function expandReferences(text: string, lookUp: (name: string) => Buffer | undefined): Buffer {
  // A value may be any bytes, and latin1 maps each byte to one character and back.
  const expanded = Buffer.from(text)
    .toString("latin1")
    .replace(/\$\$|\$\(([^)]*)\)/g, (whole, name: string | undefined) =>
      name === undefined ? "$" : (lookUp(name)?.toString("latin1") ?? whole),
    );
  return Buffer.from(expanded, "latin1");
}

/** Escapes text so that the kubelet's `$(NAME)` expansion leaves it unchanged. */
export function escapeReferences(text: string): string {
  return text.split("$").join("$$");
}
