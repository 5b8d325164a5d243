import { delimiter, dirname, join, resolve } from "node:path";
import * as v from "valibot";
import { type UserError, usageError } from "../../util/errors.ts";
import { absolutePath, homeOf } from "../../util/files/user-paths.ts";
import { suggest } from "../../util/suggest.ts";
import { readYamlFile, type YamlFile } from "../../util/yaml/yaml-file.ts";

// Like kubectl, these schemas ignore unknown keys, and treat an empty value as unset.

const Text = v.optional(v.string(), "");
const Flag = v.optional(v.boolean(), false);
const list = <S extends v.GenericSchema>(item: S) => v.optional(v.array(item), () => []);

const Base64 = v.optional(v.pipe(v.string(), v.regex(/^[A-Za-z0-9+/=\s]*$/, "must be base64")), "");

const ClusterEntry = v.object({
  server: Text,
  "tls-server-name": Text,
  "insecure-skip-tls-verify": Flag,
  "certificate-authority": Text,
  "certificate-authority-data": Base64,
  "proxy-url": Text,
  extensions: list(v.object({ name: Text, extension: v.optional(v.unknown()) })),
});
export type ClusterEntry = v.InferOutput<typeof ClusterEntry>;

const ExecEntry = v.object({
  apiVersion: Text,
  command: Text,
  args: list(v.string()),
  env: list(v.object({ name: Text, value: Text })),
  installHint: Text,
  provideClusterInfo: Flag,
  interactiveMode: v.optional(v.picklist(["Never", "IfAvailable", "Always"]), "IfAvailable"),
});
export type ExecEntry = v.InferOutput<typeof ExecEntry>;

const UserEntry = v.object({
  "client-certificate": Text,
  "client-certificate-data": Base64,
  "client-key": Text,
  "client-key-data": Base64,
  token: Text,
  tokenFile: Text,
  username: Text,
  password: Text,
  as: Text,
  "as-uid": Text,
  "as-groups": list(v.string()),
  "as-user-extra": v.optional(v.record(v.string(), v.array(v.string())), () => ({})),
  "auth-provider": v.optional(v.object({ name: Text, config: v.optional(v.object({ "id-token": Text }), () => ({})) })),
  exec: v.optional(ExecEntry),
});
export type UserEntry = v.InferOutput<typeof UserEntry>;

const ContextEntry = v.object({ cluster: Text, user: Text, namespace: Text });
export type ContextEntry = v.InferOutput<typeof ContextEntry>;

const KubeconfigFile = v.object({
  "current-context": Text,
  clusters: list(v.object({ name: Text, cluster: v.optional(ClusterEntry, () => ({})) })),
  users: list(v.object({ name: Text, user: v.optional(UserEntry, () => ({})) })),
  contexts: list(v.object({ name: Text, context: v.optional(ContextEntry, () => ({})) })),
});

const MAX_BYTES = 8 << 20;

/** A cluster, user or context, together with the file that defines it. */
export interface NamedEntry<T> {
  name: string;
  entry: T;
  /** The folder that its relative paths are resolved against. */
  folder: string;
  /** A usage error that points at the entry's `key`. */
  error(key: string, message: string, hint?: string): UserError;
}

interface Kubeconfig {
  /** The files that were looked for. */
  paths: string[];
  currentContext: string;
  clusters: Map<string, NamedEntry<ClusterEntry>>;
  users: Map<string, NamedEntry<UserEntry>>;
  contexts: Map<string, NamedEntry<ContextEntry>>;
}

/** Reads and merges kubeconfig files as kubectl does. The first file to define a name, or the current context, wins. */
export async function readKubeconfig(named: string | undefined, env: NodeJS.ProcessEnv): Promise<Kubeconfig> {
  const listed = (env.KUBECONFIG || join(homeOf(env), ".kube", "config")).split(delimiter).filter(Boolean);
  const paths = named ? [absolutePath(named, ".", env)] : [...new Set(listed.map((path) => resolve(path)))];
  const merged: Kubeconfig = { paths, currentContext: "", clusters: new Map(), users: new Map(), contexts: new Map() };
  for (const path of paths) {
    const file = await readYamlFile(path, { maxBytes: MAX_BYTES, lenient: true });
    if (!file && named) throw usageError(`The kubeconfig ${path} does not exist.`, "Check its path.");
    if (!file) continue;
    const { "current-context": currentContext, clusters, users, contexts } = file.parse(KubeconfigFile);
    merged.currentContext ||= currentContext;
    addNew(merged.clusters, file, "cluster", clusters);
    addNew(merged.users, file, "user", users);
    addNew(merged.contexts, file, "context", contexts);
  }
  return merged;
}

/** Returns the named context, or else the current one. */
export function selectContext(
  { paths, contexts, currentContext }: Kubeconfig,
  named: string | undefined,
): NamedEntry<ContextEntry> {
  const name = named || currentContext;
  const context = contexts.get(name);
  if (context) return context;
  const where = paths.join(", ") || "KUBECONFIG";
  if (contexts.size === 0) {
    throw usageError(
      `Found no Kubernetes context in ${where}.`,
      "Log in to your cluster, or name a kubeconfig with --kubeconfig or KUBECONFIG.",
    );
  }
  const choices = [...contexts.keys()];
  if (name) throw usageError(`There is no kube context ${JSON.stringify(name)} in ${where}.`, suggest(name, choices));
  throw usageError(
    `No current context is set in ${where}.`,
    `Name one, as in --context ${JSON.stringify(choices[0])}.`,
  );
}

function addNew<Kind extends string, Item extends { name: string } & Record<Kind, unknown>>(
  merged: Map<string, NamedEntry<Item[Kind]>>,
  file: YamlFile,
  kind: Kind,
  items: Item[],
): void {
  const seen = new Set<string>();
  for (const [index, item] of items.entries()) {
    const { name } = item;
    const keys = [`${kind}s`, index];
    // kubectl also rejects a name that is repeated within one file.
    if (seen.has(name)) throw file.error(keys, `there are two ${kind}s named "${name}"`, "Rename or remove one.");
    seen.add(name);
    if (merged.has(name)) continue;
    merged.set(name, {
      name,
      entry: item[kind],
      folder: dirname(file.path),
      error: (key, message, hint) => file.error([...keys, kind, key], `${kind} "${name}" ${message}`, hint),
    });
  }
}
