// Parses and checks the arguments of `devtunnel run`.
import { statSync } from "node:fs";
import { posix } from "node:path";
import { parseMatchers, parseRoutingKey } from "../../shared/net/routing/matcher-flags.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import { usageError } from "../../shared/util/errors.ts";
import { absolutePath } from "../../shared/util/files/user-paths.ts";
import { quoted } from "../../shared/util/text.ts";
import type { ServiceArgument } from "../arguments.ts";
import type { ConnectOptions } from "../connect/new-connection.ts";
import type { InterceptFlags } from "../intercept/divert.ts";
import type { MatchFlags } from "../intercept/route-flags.ts";
import { isWithin } from "./environment/volumes.ts";
import { type EnvironmentFlags, namedService } from "./workload.ts";

export interface RunFlags extends ConnectOptions, EnvironmentFlags, MatchFlags, InterceptFlags {
  words: string[];
  to?: string;
  port?: string[];
  env?: string[];
  files: boolean;
  inCluster?: boolean;
  sync?: string[];
  image?: string;
  waitTimeout?: string;
}

/** The parsed arguments of `run`, after every check that needs no cluster. */
export interface RunOptions {
  flags: RunFlags;
  command: string[];
  /** The Service to intercept, if any. */
  intercepted: ServiceArgument | undefined;
  rule: Omit<RouteRule, "key"> & { key: string | undefined };
  variables: Record<string, string>;
}

const EXAMPLE = "For example: devtunnel run products --to 8000 -- npm start";

/** `argv` must be the process's own arguments, because the flag parser does not say which words came after `--`. */
export function parseRun(given: RunFlags, argv: string[]): RunOptions {
  const command = argv.includes("--") ? argv.slice(argv.indexOf("--") + 1) : [];
  if (!command[0]) throw usageError("`run` needs a command, after --.", EXAMPLE);
  const [service, ...extra] = given.words.slice(0, -command.length);
  if (extra.length > 0)
    throw usageError(`\`run\` takes one Service, and ${quoted(extra[0] ?? "")} is a second.`, EXAMPLE);
  const flags = { ...given, service };
  const { to, port, inCluster, match, all = false } = flags;
  const named = namedService(flags);
  const matchers = parseMatchers(flags);

  const needs = (what: string, has: unknown, dependants: Record<string, unknown>): void => {
    const [flag] = Object.entries(dependants).find(([, value]) => value) ?? [];
    if (flag && !has) throw usageError(`${flag} needs ${what}.`);
  };
  if (service !== undefined && flags.sandbox !== undefined) throw usageError("Name a Service or --sandbox, not both.");
  needs("--sandbox", flags.sandbox, { "--workload": flags.workload });
  needs("--in-cluster", inCluster, {
    "--sync": flags.sync,
    "--image": flags.image,
    "--wait-timeout": flags.waitTimeout,
  });
  needs("a Service before --", named, { "--to": to, "--port": port });
  needs("a Service or workload before --", service, { "--in-cluster": inCluster, "--from": flags.from });
  needs("the files, which --no-files leaves out", flags.files, {
    "--local-paths": flags.localPaths,
    "--service-account-token": flags.serviceAccountToken,
  });
  const intercepted = to !== undefined || port || inCluster ? named : undefined;
  needs("a Service and --to", intercepted, {
    "A matcher": matchers.length,
    "--all": all,
    "--via": flags.via,
    "--restart": flags.restart,
  });
  needs("matchers, such as --header", matchers.length, { "--match all": match === "all" });

  const key = flags.key === undefined ? undefined : parseRoutingKey(flags.key);
  const variables = Object.fromEntries((flags.env ?? []).map(parseVariable));
  return { flags, command, intercepted, rule: { key, matchers, match, all }, variables };
}

function parseVariable(text: string): [string, string] {
  const [, name, value = ""] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (!name) throw usageError(`--env ${quoted(text)} sets no variable.`, "Write it as NAME=VALUE.");
  return [name, value];
}

export interface SyncedFolder {
  root: string;
  /** The absolute path in the container that the local folder `root` is synced to. */
  path: string;
}

/** Parses each `--sync FOLDER:PATH`. It splits at the last colon, because a Windows folder contains one too. */
export function parseSyncs(texts: string[]): SyncedFolder[] {
  const folders: SyncedFolder[] = [];
  for (const text of texts) {
    const [, local, remote] = /^(.+):(\/[^:]*)$/s.exec(text) ?? [];
    if (!local || !remote) {
      throw usageError(`--sync ${quoted(text)} is not FOLDER:PATH.`, "PATH is absolute, as in --sync .:/app.");
    }
    const [root, path] = [absolutePath(local, process.cwd(), process.env), posix.resolve(remote)];
    if (!statSync(root, { throwIfNoEntry: false })?.isDirectory()) throw usageError(`${root} is not a folder.`);
    if (/^\/((dev|proc|sys)(\/|$)|$)/.test(path))
      throw usageError(`${path} cannot be synced.`, "Name a path such as /app.");
    const other = folders.find((each) => isWithin(path, each.path) || isWithin(each.path, path));
    if (other) throw usageError(`--sync names ${other.path} and ${path}, and one lies in the other.`);
    folders.push({ root, path });
  }
  return folders;
}
