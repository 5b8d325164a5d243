import * as v from "valibot";

// Like kubectl, these schemas pass over keys that they do not know, and take an empty value for none.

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

export const KubeconfigFile = v.object({
  "current-context": Text,
  clusters: list(v.object({ name: Text, cluster: v.optional(ClusterEntry, () => ({})) })),
  users: list(v.object({ name: Text, user: v.optional(UserEntry, () => ({})) })),
  contexts: list(v.object({ name: Text, context: v.optional(ContextEntry, () => ({})) })),
});
