import * as v from "valibot";

const Text = v.optional(v.string());

/** PEM text, or the absolute path of a file that is read when it is needed, so that it may be rotated. */
const Pem = v.union([v.object({ data: v.string() }), v.object({ file: v.string() })]);
export type Pem = v.InferOutput<typeof Pem>;

const ExecPlugin = v.object({
  apiVersion: v.string(),
  command: v.string(),
  args: v.array(v.string()),
  /** The plugin's whole environment, so that it behaves the same in the CLI and in the daemon. */
  env: v.record(v.string(), v.string()),
  interactiveMode: v.picklist(["Never", "IfAvailable", "Always"]),
  installHint: Text,
  /** `spec.cluster` of the request, for a plugin with `provideClusterInfo`. */
  cluster: v.optional(v.record(v.string(), v.unknown())),
});
export type ExecPlugin = v.InferOutput<typeof ExecPlugin>;

const KubeUser = v.object({
  token: Text,
  /** This takes precedence over `token` as long as the file can be read. */
  tokenFile: Text,
  basic: v.optional(v.object({ username: v.string(), password: v.string() })),
  certificate: v.optional(v.object({ cert: Pem, key: Pem })),
  /** This is never set together with any of the fields above. */
  exec: v.optional(ExecPlugin),
});
export type KubeUser = v.InferOutput<typeof KubeUser>;

const Impersonation = v.object({
  user: v.string(),
  uid: Text,
  groups: v.array(v.string()),
  extra: v.record(v.string(), v.array(v.string())),
});
export type Impersonation = v.InferOutput<typeof Impersonation>;

/** An API server and the identity to use with it. It is plain JSON that may hold secrets, so never log it. */
export const KubeTarget = v.object({
  context: v.string(),
  /** A URL without a final slash. If it has a path, that is a prefix for every request. */
  server: v.string(),
  namespace: v.string(),
  ca: v.optional(Pem),
  insecure: v.optional(v.boolean()),
  serverName: Text,
  /** An http, https or socks5 URL. */
  proxy: Text,
  user: v.optional(KubeUser),
  impersonate: v.optional(Impersonation),
});
export type KubeTarget = v.InferOutput<typeof KubeTarget>;

/** What one request authenticates with. */
export const KubeCredential = v.object({
  token: Text,
  cert: Text,
  key: Text,
  /** The time is in milliseconds since the epoch. */
  expiresAt: v.optional(v.number()),
});
export type KubeCredential = v.InferOutput<typeof KubeCredential>;
