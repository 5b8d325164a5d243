import type { ProfileFlags } from "../../shared/config/resolve-profile.ts";
import { dialDaemon } from "../../shared/ipc/daemon-client.ts";
import { resultWithin } from "../../shared/util/async.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";

// Looks up names in local files and in the running daemon. Completion never calls a cluster or runs a credential
// plugin.

const LOOKUP_MS = 1500;

const SOURCES = {
  contexts,
  async profiles(flags: ProfileFlags): Promise<string[]> {
    const { readConfigFile } = await import("../../shared/config/config-file.ts");
    const profiles = (await readConfigFile(flags.config, process.env))?.profiles ?? [];
    return profiles.length > 0 ? profiles.map(({ name }) => name) : contexts(flags);
  },
  async namespaces(): Promise<string[]> {
    return (await connectionNames()).services.map(({ namespace }) => namespace);
  },
  /** Services of other namespaces are offered once the user has typed a dot. */
  async services(flags: ProfileFlags, typed: string): Promise<string[]> {
    const { services, namespace: connected } = await connectionNames();
    if (typed.includes(".")) return services.map(({ name, namespace }) => `${name}.${namespace}`);
    return services.filter(({ namespace }) => namespace === (flags.namespace ?? connected)).map(({ name }) => name);
  },
};

export type NameKind = keyof typeof SOURCES;

/** Returns no names if a file is broken or the daemon does not respond. The command will report that when it runs. */
export async function knownNames(kind: NameKind, flags: ProfileFlags, typed: string): Promise<string[]> {
  return (await resultWithin(LOOKUP_MS, SOURCES[kind](flags, typed))) ?? [];
}

async function contexts(flags: ProfileFlags): Promise<string[]> {
  const { readKubeconfig } = await import("../../shared/kube/config/kubeconfig-files.ts");
  return [...(await readKubeconfig(flags.kubeconfig, process.env)).contexts.keys()];
}

async function connectionNames(): Promise<{ namespace: string; services: { name: string; namespace: string }[] }> {
  const daemon = await dialDaemon(defaultStateDir());
  return daemon ? daemon.call("serviceNames", {}).finally(() => daemon.close()) : { namespace: "", services: [] };
}
