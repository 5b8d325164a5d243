import { type ChildProcess, spawn } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import type { Socket } from "node:net";
import { LAUNCH_FD } from "../shared/protocol/daemon/launch.ts";
import { codeOf, UserError } from "../shared/util/errors.ts";
import { prepareStateDir } from "../shared/util/files/state-folder.ts";
import { type Api, Peer } from "../shared/util/rpc.ts";

interface BackgroundOptions<A extends Api> {
  /** For messages: "daemon". */
  name: string;
  /** Node's. */
  args: string[];
  env?: NodeJS.ProcessEnv;
  stateDir: string;
  logFile: string;
  /** What it serves on its pipe. */
  calls: A;
}

interface BackgroundProcess<A extends Api> {
  child: ChildProcess;
  ended: Promise<unknown>;
  peer: Peer<Record<never, never>, A>;
  /** Rethrows a call's failure, with where to look if the process has died. */
  explain(cause: unknown): never;
}

/** Starts a process that can outlive this one and its terminal. It is told what to do over a pipe. */
export function spawnBackground<A extends Api>({
  name,
  args,
  env,
  stateDir,
  logFile,
  calls,
}: BackgroundOptions<A>): BackgroundProcess<A> {
  prepareStateDir(stateDir);
  // Node itself writes there only as it crashes.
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
