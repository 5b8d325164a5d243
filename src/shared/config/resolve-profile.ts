// This folder reads the user's config file, which holds profiles: named ways to reach a cluster. This file chooses the
// profile for a command.
import { readKubeconfig, selectContext } from "../kube/config/kubeconfig-files.ts";
import type { Profile } from "../protocol/profile.ts";
import { usageError } from "../util/errors.ts";
import { absolutePath } from "../util/files/user-paths.ts";
import { suggest } from "../util/suggest.ts";
import { quoted } from "../util/text.ts";
import { type ConfigFile, readConfigFile } from "./config-file.ts";
import { isNamespace } from "./config-schema.ts";

export interface ProfileFlags {
  config?: string | undefined;
  profile?: string | undefined;
  kubeconfig?: string | undefined;
  context?: string | undefined;
  namespace?: string | undefined;
  socksPort?: number | undefined;
  injectKey?: boolean | undefined;
}

/**
 * Returns the profile that a command should use, with its flags applied. If no file defines profiles, each kube context
 * serves as one. `env` is the environment of the invoking user, also under sudo.
 */
export async function resolveProfile(flags: ProfileFlags, env: NodeJS.ProcessEnv): Promise<Profile> {
  const overrides = overridesOf(flags, env);
  const file = await readConfigFile(flags.config, env);
  const profile = file && choose(file, flags);
  if (profile) file.checkUsable(profile);
  return { ...(profile ?? (await contextProfile(flags, env))), ...overrides };
}

/** Lists the config file's profiles, without the flags applied. If it has none, lists the current kube context. */
export async function loadProfiles(flags: ProfileFlags, env: NodeJS.ProcessEnv): Promise<Profile[]> {
  const file = await readConfigFile(flags.config, env);
  if (file && file.profiles.length > 0) return file.profiles;
  const { currentContext } = await readKubeconfig(flags.kubeconfig, env);
  return currentContext || flags.context || flags.profile ? [await resolveProfile(flags, env)] : [];
}

function overridesOf(flags: ProfileFlags, env: NodeJS.ProcessEnv): Partial<Profile> {
  const { kubeconfig, context, namespace, socksPort, injectKey } = flags;
  if (namespace && !isNamespace(namespace)) {
    throw usageError(
      `${quoted(namespace)} is not a namespace.`,
      "One has up to 63 lower-case letters, digits and hyphens.",
    );
  }
  return {
    ...(kubeconfig && { kubeconfig: absolutePath(kubeconfig, ".", env) }),
    ...(context && { kubeContext: context }),
    ...(namespace && { namespace }),
    ...(socksPort && { socksPort }),
    ...(injectKey !== undefined && { injectKey }),
  };
}

/** Returns undefined if a kube context should serve as the profile. */
function choose({ path, profiles, defaultProfile }: ConfigFile, flags: ProfileFlags): Profile | undefined {
  if (profiles.length === 0) return undefined;
  const names = profiles.map(({ name }) => name);
  const wanted = flags.profile || defaultProfile || (names.length === 1 ? names[0] : undefined);
  if (wanted) {
    const profile = profiles.find(({ name }) => name === wanted);
    if (!profile) throw usageError(`${path} has no profile ${quoted(wanted)}.`, suggest(wanted, names));
    return profile;
  }
  if (flags.context) return profiles.find(({ kubeContext }) => kubeContext === flags.context);
  throw usageError(
    `${path} has several profiles and no defaultProfile.`,
    `Pass --profile with one of: ${names.slice(0, 8).join(", ")}${names.length > 8 ? ", …" : "."}`,
  );
}

async function contextProfile(flags: ProfileFlags, env: NodeJS.ProcessEnv): Promise<Profile> {
  const kubeconfig = await readKubeconfig(flags.kubeconfig, env);
  if (flags.profile && !kubeconfig.contexts.has(flags.profile)) {
    const hint = suggest(flags.profile, [...kubeconfig.contexts.keys()]) ?? "Name a config file with --config.";
    throw usageError(`There is no profile or kube context ${quoted(flags.profile)}.`, hint);
  }
  const { name } = selectContext(kubeconfig, flags.context || flags.profile);
  return { name, type: "PortForward", kubeContext: name, agent: {} };
}
