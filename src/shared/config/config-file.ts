import { dirname } from "node:path";
import type { Profile } from "../protocol/profile.ts";
import { usageError } from "../util/errors.ts";
import { absolutePath, defaultConfigPath } from "../util/files/user-paths.ts";
import { suggest } from "../util/suggest.ts";
import type { KeyPath } from "../util/yaml/schema-issues.ts";
import { readYamlFile, type YamlFile } from "../util/yaml/yaml-file.ts";
import { CONFIG_VERSION, Config, type ProfileSettings, Versioned } from "./config-schema.ts";

export interface ConfigFile {
  path: string;
  defaultProfile: string | undefined;
  profiles: Profile[];
  /**
   * Throws if the profile lacks a setting that its type needs. This is checked only for the profile in use, so that one
   * incomplete profile does not block the others.
   */
  checkUsable(profile: Profile): void;
}

interface ProfileEntry {
  name: string;
  settings: ProfileSettings;
  keys: KeyPath;
}

/**
 * Reads a config file in our format or Signadot's. Resolves to undefined if none was named and the default is absent.
 */
export async function readConfigFile(
  named: string | undefined,
  env: NodeJS.ProcessEnv,
): Promise<ConfigFile | undefined> {
  const path = named ? absolutePath(named, ".", env) : defaultConfigPath(env);
  const file = await readYamlFile(path);
  if (!file && named) throw usageError(`The config file ${path} does not exist.`, "Check the path after --config.");
  if (!file) return undefined;

  checkVersion(file);
  const { defaultProfile, profiles, local } = file.parse(Config);
  const entries: ProfileEntry[] = [
    ...Object.entries(profiles).map(([name, settings]) => ({ name, settings, keys: ["profiles", name] })),
    ...(local?.connections ?? []).map(({ inbound: _inbound, outbound: _outbound, ...settings }, index) => ({
      name: settings.cluster,
      settings,
      keys: ["local", "connections", index],
    })),
  ];
  const keyPaths = new Map<string, KeyPath>();
  for (const { name, keys } of entries) {
    if (keyPaths.has(name)) throw file.error(keys, `there are two profiles named "${name}"`, "Rename or remove one.");
    keyPaths.set(name, keys);
  }
  if (defaultProfile !== undefined && !keyPaths.has(defaultProfile)) {
    const hint = suggest(defaultProfile, [...keyPaths.keys()]) ?? 'Add it under "profiles".';
    throw file.error(["defaultProfile"], `there is no profile "${defaultProfile}"`, hint);
  }
  return {
    path,
    defaultProfile,
    profiles: entries.map((entry) => profileOf(entry, file, env)),
    checkUsable(profile) {
      const missing = missingSetting(profile);
      if (!missing) return;
      const message = `the ${profile.type} profile "${profile.name}" needs ${missing.keys}`;
      throw file.error(keyPaths.get(profile.name) ?? [], message, missing.hint);
    },
  };
}

function checkVersion(file: YamlFile): void {
  const { version } = file.parse(Versioned);
  if (version === CONFIG_VERSION) return;
  const hint = version > CONFIG_VERSION ? "Upgrade devtunnel." : `Write "version: ${CONFIG_VERSION}".`;
  throw file.error(
    ["version"],
    `the file has version ${version}, and this devtunnel reads version ${CONFIG_VERSION}`,
    hint,
  );
}

function profileOf({ name, settings, keys }: ProfileEntry, file: YamlFile, env: NodeJS.ProcessEnv): Profile {
  for (const alternatives of [
    ["token", "tokenEnv", "tokenFile"],
    ["kubeconfig", "kubeConfig"],
  ] as const) {
    const [first, second] = alternatives.filter((key) => settings[key] !== undefined);
    if (second)
      throw file.error([...keys, second], `profile "${name}" has both "${first}" and "${second}"`, "Keep one.");
  }
  const { kubeConfig, kubeconfig = kubeConfig, tokenFile, caFile, ...rest } = settings;
  const fromFileFolder = (path: string): string => absolutePath(path, dirname(file.path), env);
  return {
    name,
    ...rest,
    ...(kubeconfig && { kubeconfig: fromFileFolder(kubeconfig) }),
    ...(tokenFile && { tokenFile: fromFileFolder(tokenFile) }),
    ...(caFile && { caFile: fromFileFolder(caFile) }),
  };
}

function missingSetting(profile: Profile): { keys: string; hint: string } | undefined {
  if (profile.type === "PortForward") return undefined;
  if (profile.type === "ProxyAddress" && !profile.proxyAddress) {
    return { keys: '"proxyAddress"', hint: "Add the SOCKS5 proxy's host:port." };
  }
  if (!profile.url) return { keys: '"url"', hint: "Add the address of the relay or of the exposed agent." };
  if (!profile.token && !profile.tokenEnv && !profile.tokenFile) {
    return { keys: '"token", "tokenEnv" or "tokenFile"', hint: "Ask whoever runs the relay or the agent for a token." };
  }
  return undefined;
}
