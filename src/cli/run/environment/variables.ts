import { type ConfigSources, type SourceContents, Unavailable } from "./config-sources.ts";
import type { ReadDownward } from "./downward-api.ts";
import type { EnvVar, PodContainer } from "./pod-spec.ts";

/** A value is bytes, since a Secret's need not be text. */
export type Variables = Map<string, Buffer>;

export interface VariableLookups {
  sources: ConfigSources;
  downward: ReadDownward;
  /** Told of each variable or file that is left out. */
  omit(what: string, why: Unavailable): void;
}

/**
 * The variables that a container declares, in the kubelet's order: each `envFrom`, then each `env`, and the later wins.
 * Only a literal value is expanded, from the variables before it and then from `links`.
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
    let gap: Unavailable | undefined;
    const lookUp = (other: string): Buffer | undefined => {
      gap ??= missing.get(other);
      return variables.get(other) ?? links.get(other);
    };
    const expanded = literal ? expandReferences(literal, lookUp) : referenced[index];
    // A value that is built from one we lack would be wrong, so it is left out too.
    const value = gap ?? expanded;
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

/** Nothing where an optional reference finds nothing: an earlier value then stays. */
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

/** Replaces `$(NAME)` and `$$` as the kubelet does: in one pass, and leaving a name that `lookUp` lacks as written. */
export function expandReferences(text: string, lookUp: (name: string) => Buffer | undefined): Buffer {
  // A value may be any bytes, and latin1 maps each byte to one character and back.
  const expanded = Buffer.from(text)
    .toString("latin1")
    .replace(/\$\$|\$\(([^)]*)\)/g, (whole, name: string | undefined) =>
      name === undefined ? "$" : (lookUp(name)?.toString("latin1") ?? whole),
    );
  return Buffer.from(expanded, "latin1");
}

/** Text that the kubelet's expansion turns back into `text`. */
export function escapeReferences(text: string): string {
  return text.split("$").join("$$");
}
