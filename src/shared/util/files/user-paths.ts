import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";

export function homeOf(env: NodeJS.ProcessEnv): string {
  return env.HOME || env.USERPROFILE || homedir();
}

/** The XDG specification has a relative `XDG_CONFIG_HOME` ignored. */
export function defaultConfigPath(env: NodeJS.ProcessEnv): string {
  const { XDG_CONFIG_HOME: folder = "" } = env;
  return join(isAbsolute(folder) ? folder : join(homeOf(env), ".config"), "devtunnel", "config.yaml");
}

/** Expands a leading `~`, which no shell does inside a file or after `--flag=`. */
export function absolutePath(path: string, folder: string, env: NodeJS.ProcessEnv): string {
  return /^~([/\\]|$)/.test(path) ? join(homeOf(env), path.slice(1)) : resolve(folder, path);
}
