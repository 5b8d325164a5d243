// This folder holds the schema of every message between two programs, and of the stored formats, with a subfolder for
// each program or feature. This file is a profile, as the CLI passes it to the daemon.
import * as v from "valibot";

export const CONNECTION_TYPES = ["PortForward", "ControlPlaneProxy", "ProxyAddress"] as const;

const Text = v.optional(v.string());

/** One entry of a profile's `forwards`. It has either a target or a selector. */
export const DeclaredForward = v.object({
  target: Text,
  selector: Text,
  ports: v.array(v.string()),
  namespace: Text,
  address: v.optional(v.array(v.string())),
  podRunningTimeout: Text,
});
export type DeclaredForward = v.InferOutput<typeof DeclaredForward>;

/**
 * A profile says how to reach one cluster. This is its form after the config file has been read: plain JSON with
 * absolute paths, as the CLI sends it to the daemon. `token` and `proxyAddress` may hold secrets.
 */
export const Profile = v.object({
  name: v.string(),
  type: v.picklist(CONNECTION_TYPES),
  kubeconfig: Text,
  kubeContext: Text,
  /** The default is the namespace of the kube context. */
  namespace: Text,
  /** The namespaces whose Services get names on this machine. The default is all that the user may list. */
  namespaces: v.optional(v.array(v.string())),
  agent: v.object({ namespace: Text, image: Text }),
  /** The URL of the relay or of the exposed agent. */
  url: Text,
  /** The cluster to use, if the relay serves several. */
  cluster: Text,
  token: Text,
  tokenEnv: Text,
  tokenFile: Text,
  /** A file with the certificate authority that signed the certificate of `url`. */
  caFile: Text,
  /** Whether the token may go unencrypted to a host that is not loopback. */
  allowPlaintext: v.optional(v.boolean()),
  /** The SOCKS5 proxy through which `url` is reached, as `[user[:password]@]host:port`. */
  proxyAddress: Text,
  forwards: v.optional(v.array(DeclaredForward)),
  /** The local port for devtunnel's own SOCKS5 and HTTP proxy. */
  socksPort: v.optional(v.number()),
  injectKey: v.optional(v.boolean()),
  proxyPasswordEnv: Text,
});
export type Profile = v.InferOutput<typeof Profile>;
