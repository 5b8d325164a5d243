import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";

export function homeOf(env: NodeJS.ProcessEnv): string {
  return env.HOME || env.USERPROFILE || homedir();
}

/** A relative `XDG_CONFIG_HOME` is ignored, as the XDG specification requires. */
export function defaultConfigPath(env: NodeJS.ProcessEnv): string {
  const { XDG_CONFIG_HOME: folder = "" } = env;
  return join(isAbsolute(folder) ? folder : join(homeOf(env), ".config"), "devtunnel", "config.yaml");
}

/**
 * Resolves `path` against `folder`. It expands a leading `~`, which a shell does not do in a file or after `--flag=`.
 */
export function absolutePath(path: string, folder: string, env: NodeJS.ProcessEnv): string {
  return /^~([/\\]|$)/.test(path) ? join(homeOf(env), path.slice(1)) : resolve(folder, path);
}
