import { type ChildProcess, spawn } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import type { Socket } from "node:net";
import { LAUNCH_FD } from "../shared/protocol/daemon/launch.ts";
import { codeOf, UserError } from "../shared/util/errors.ts";
import { prepareStateDir } from "../shared/util/files/state-folder.ts";
import { type Api, Peer } from "../shared/util/rpc.ts";

interface BackgroundOptions<A extends Api> {
  /** What messages call the process, such as "daemon". */
  name: string;
  /** The arguments for the `node` executable. */
  args: string[];
  env?: NodeJS.ProcessEnv;
  stateDir: string;
  logFile: string;
  /** The calls that the process serves on its pipe. */
  calls: A;
}

interface BackgroundProcess<A extends Api> {
  child: ChildProcess;
  ended: Promise<unknown>;
  peer: Peer<Record<never, never>, A>;
  /** Rethrows a call's error. If the process has died, the error points to its log file. */
  explain(cause: unknown): never;
}

/** Starts a process that can outlive this one and its terminal. The caller sends it instructions over a pipe. */
export function spawnBackground<A extends Api>({
  name,
  args,
  env,
  stateDir,
  logFile,
  calls,
}: BackgroundOptions<A>): BackgroundProcess<A> {
  prepareStateDir(stateDir);
  // The process writes its own log. Its stderr goes to the same file, to catch what Node prints in a crash.
  const stderr = openSync(logFile, "a", 0o600);
  const child = spawn(process.execPath, args, {
    cwd: stateDir,
    env: { ...process.env, ...env },
    detached: true,
    windowsHide: true,
    stdio: ["ignore", "ignore", stderr, "pipe"],
  });
  closeSync(stderr);
  return {
    child,
    ended: new Promise((done) => child.once("exit", done).on("error", done)),
    peer: new Peer(child.stdio[LAUNCH_FD] as Socket, { serves: {}, handlers: {}, calls, name: `the ${name}` }),
    explain(cause) {
      if (codeOf(cause) !== "peer-gone") throw cause;
      throw new UserError(`The ${name} ended as it started.`, { hint: `See ${logFile}.`, cause });
    },
  };
}
