import * as v from "valibot";

export const CONNECTION_TYPES = ["PortForward", "ControlPlaneProxy", "ProxyAddress"] as const;

const Text = v.optional(v.string());

/** One of a profile's `forwards`. It has a target or a selector. */
export const DeclaredForward = v.object({
  target: Text,
  selector: Text,
  ports: v.array(v.string()),
  namespace: Text,
  address: v.optional(v.array(v.string())),
  podRunningTimeout: Text,
});
export type DeclaredForward = v.InferOutput<typeof DeclaredForward>;

/** One way to reach one cluster. Plain JSON whose paths are absolute. `token` and `proxyAddress` may hold secrets. */
export const Profile = v.object({
  name: v.string(),
  type: v.picklist(CONNECTION_TYPES),
  kubeconfig: Text,
  kubeContext: Text,
  /** Left out: the kube context's. */
  namespace: Text,
  /** Whose names to publish. Left out: all that may be listed. */
  namespaces: v.optional(v.array(v.string())),
  agent: v.object({ namespace: Text, image: Text }),
  /** The relay or the exposed agent. */
  url: Text,
  /** Which of a relay's clusters. */
  cluster: Text,
  token: Text,
  tokenEnv: Text,
  tokenFile: Text,
  /** The authority that signed the certificate of `url`. */
  caFile: Text,
  /** Whether the token may go unencrypted to a host that is not loopback. */
  allowPlaintext: v.optional(v.boolean()),
  /** `[user[:password]@]host:port` of a SOCKS5 proxy. */
  proxyAddress: Text,
  forwards: v.optional(v.array(DeclaredForward)),
  /** The local port of the connection's own proxy. */
  socksPort: v.optional(v.number()),
  injectKey: v.optional(v.boolean()),
  proxyPasswordEnv: Text,
});
export type Profile = v.InferOutput<typeof Profile>;
