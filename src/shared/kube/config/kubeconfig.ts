// This folder turns kubeconfig files into a KubeTarget: an API server and the credentials for it. It follows kubectl's
// rules, so that devtunnel reaches the same cluster as the same user. Only code on a laptop uses it.

import { resolve, sep } from "node:path";
import { isProxyUrl, proxyFromEnvironment } from "../../net/proxy-environment.ts";
import { suggest } from "../../util/suggest.ts";
import { readPem } from "../client/credentials.ts";
import {
  type ClusterEntry,
  type ContextEntry,
  type ExecEntry,
  type NamedEntry,
  readKubeconfig,
  selectContext,
  type UserEntry,
} from "./kubeconfig-files.ts";
import type { ExecPlugin, Impersonation, KubeTarget, KubeUser, Pem } from "./target.ts";

interface KubeFlags {
  kubeconfig?: string | undefined;
  context?: string | undefined;
  namespace?: string | undefined;
}

const PLUGIN_VERSIONS = ["client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1"];
const PLUGIN_EXTENSION = "client.authentication.k8s.io/exec";

/** Returns the cluster, user and namespace that kubectl would use with these flags and this environment. */
export async function loadKubeTarget(flags: KubeFlags, env: NodeJS.ProcessEnv): Promise<KubeTarget> {
  const kubeconfig = await readKubeconfig(flags.kubeconfig, env);
  const context = selectContext(kubeconfig, flags.context);
  const cluster = referencedEntry(context, "cluster", kubeconfig.clusters);
  const server = serverOf(cluster);
  const user = kubeconfig.users.get(context.entry.user);
  const target: KubeTarget = {
    context: context.name,
    server: server.origin + server.pathname.replace(/\/+$/, ""),
    namespace: flags.namespace || context.entry.namespace || "default",
    proxy: proxyOf(cluster) ?? proxyFromEnvironment(server, env),
    impersonate: user && impersonationOf(user),
  };
  // Like kubectl, send no credentials in the clear.
  if (server.protocol === "http:") return target;
  return {
    ...target,
    ca: authorityOf(cluster),
    insecure: cluster.entry["insecure-skip-tls-verify"],
    serverName: cluster.entry["tls-server-name"] || undefined,
    user: context.entry.user
      ? await userOf(referencedEntry(context, "user", kubeconfig.users), cluster, env)
      : undefined,
  };
}

function referencedEntry<T>(
  context: NamedEntry<ContextEntry>,
  kind: "cluster" | "user",
  known: Map<string, NamedEntry<T>>,
): NamedEntry<T> {
  const name = context.entry[kind];
  const found = known.get(name);
  if (found) return found;
  throw context.error(kind, `names the ${kind} "${name}", which is not defined`, suggest(name, [...known.keys()]));
}

function serverOf(cluster: NamedEntry<ClusterEntry>): URL {
  const server = cluster.entry.server.trim();
  const url = server.includes("://") ? server : `http://${server}`;
  if (/^https?:/i.test(url) && URL.canParse(url)) return new URL(url);
  throw cluster.error("server", "has no valid server", "It should look like https://host:6443.");
}

function proxyOf(cluster: NamedEntry<ClusterEntry>): string | undefined {
  const url = cluster.entry["proxy-url"];
  if (url && !isProxyUrl(url))
    throw cluster.error("proxy-url", "has a proxy-url that is not an http, https or socks5 URL");
  return url || undefined;
}

function authorityOf(cluster: NamedEntry<ClusterEntry>): Pem | undefined {
  const ca = pemOf(cluster, "certificate-authority");
  if (ca && cluster.entry["insecure-skip-tls-verify"]) {
    throw cluster.error(
      "insecure-skip-tls-verify",
      "has a certificate authority and also skips checking it",
      "Keep one.",
    );
  }
  return ca;
}

function pemOf<Key extends string>(
  owner: NamedEntry<Record<NoInfer<Key | `${Key}-data`>, string>>,
  key: Key,
): Pem | undefined {
  const [file, base64] = [owner.entry[key], owner.entry[`${key}-data`]];
  if (file && base64) throw owner.error(key, `has both ${key} and ${key}-data`, "Keep one.");
  if (file) return { file: resolve(owner.folder, file) };
  if (!base64) return undefined;
  const data = Buffer.from(base64, "base64").toString();
  if (data.includes("-----BEGIN ")) return { data };
  throw owner.error(`${key}-data`, `has ${key}-data that is not a PEM file in base64`, "Fetch the kubeconfig again.");
}

async function userOf(
  user: NamedEntry<UserEntry>,
  cluster: NamedEntry<ClusterEntry>,
  env: NodeJS.ProcessEnv,
): Promise<KubeUser> {
  const { token, tokenFile, username, password, exec } = user.entry;
  const [cert, key] = [pemOf(user, "client-certificate"), pemOf(user, "client-key")];
  if (cert && !key) throw user.error("client-certificate", "has a client certificate but no client-key");
  const fixed: KubeUser = {
    token: token || providerToken(user),
    tokenFile: tokenFile ? resolve(user.folder, tokenFile) : undefined,
    basic: username ? { username, password } : undefined,
    certificate: cert && key && { cert, key },
  };
  // kubectl runs a plugin only for a user who has no other credential.
  return !exec || Object.values(fixed).some(Boolean) ? fixed : { exec: await pluginOf(exec, user, cluster, env) };
}

function providerToken(user: NamedEntry<UserEntry>): string | undefined {
  const provider = user.entry["auth-provider"];
  if (!provider) return undefined;
  if (provider.name !== "oidc") {
    const hint = "Change to your cloud's credential plugin, such as gke-gcloud-auth-plugin or kubelogin.";
    throw user.error("auth-provider", `has the auth-provider "${provider.name}", which Kubernetes has removed`, hint);
  }
  if (provider.config["id-token"]) return provider.config["id-token"];
  throw user.error("auth-provider", "has no id-token", "Run any kubectl command, which fetches one.");
}

async function pluginOf(
  exec: ExecEntry,
  user: NamedEntry<UserEntry>,
  cluster: NamedEntry<ClusterEntry>,
  env: NodeJS.ProcessEnv,
): Promise<ExecPlugin> {
  const { apiVersion, command, args, interactiveMode, installHint } = exec;
  if (!command) throw user.error("exec", "has a credential plugin without a command");
  if (!PLUGIN_VERSIONS.includes(apiVersion)) {
    throw user.error(
      "exec",
      `has a credential plugin with the apiVersion "${apiVersion}"`,
      `Use ${PLUGIN_VERSIONS.join(" or ")}.`,
    );
  }
  const inherited = Object.entries(env).filter((pair): pair is [string, string] => pair[1] !== undefined);
  return {
    apiVersion,
    command: command.includes("/") || command.includes(sep) ? resolve(user.folder, command) : command,
    args,
    env: Object.fromEntries([...inherited, ...exec.env.map(({ name, value }) => [name, value])]),
    interactiveMode,
    installHint,
    cluster: exec.provideClusterInfo ? await clusterInfoOf(cluster) : undefined,
  };
}

async function clusterInfoOf(cluster: NamedEntry<ClusterEntry>): Promise<Record<string, unknown>> {
  const { entry } = cluster;
  const ca = authorityOf(cluster);
  return {
    server: entry.server,
    "tls-server-name": entry["tls-server-name"] || undefined,
    "insecure-skip-tls-verify": entry["insecure-skip-tls-verify"] || undefined,
    "certificate-authority-data": ca && Buffer.from(await readPem(ca)).toString("base64"),
    "proxy-url": entry["proxy-url"] || undefined,
    config: entry.extensions.find(({ name }) => name === PLUGIN_EXTENSION)?.extension,
  };
}

function impersonationOf(user: NamedEntry<UserEntry>): Impersonation | undefined {
  const { as: name, "as-uid": uid, "as-groups": groups, "as-user-extra": extra } = user.entry;
  if (name) return { user: name, uid: uid || undefined, groups, extra };
  if (uid || groups.length > 0 || Object.keys(extra).length > 0) {
    throw user.error("as", 'impersonates groups, a uid or extras, but has no "as"', "Name the user to act as.");
  }
  return undefined;
}
