// This folder holds `devtunnel run` and `devtunnel env`. They read a workload's variables and files (environment/), and
// `run` starts a command with them, on this machine (this file) or in a temporary pod (run-in-cluster.ts). The
// command's intercept lasts exactly as long as the command (run-connection.ts).
import type { DaemonInterceptRequest } from "../../shared/protocol/daemon/api.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { withKube } from "../connect/resolve-config.ts";
import { printError, warn } from "../output/terminal.ts";
import { asProcessEnvironment } from "./environment/formats.ts";
import { createGuardedFolder } from "./guarded-folder.ts";
import { CommandNotStartedError, runLocally } from "./local-command.ts";
import type { PendingConnection } from "./run-connection.ts";
import type { RunOptions } from "./run-options.ts";
import {
  noteMachineVariables,
  noteOmissions,
  readWorkload,
  variablesWithFiles,
  type WorkloadEnvironment,
  writeFiles,
} from "./workload.ts";

export interface RunContext {
  pendingConnection: PendingConnection;
  /** Aborts at Ctrl-C, until `handOverSignals` is called. From then on, signals go to the user's command. */
  signal: AbortSignal;
  handOverSignals(): void;
}

/** Runs the command on this machine. Resolves to its exit code once everything has been cleaned up. */
export async function runHere(
  options: RunOptions,
  ports: DaemonInterceptRequest["ports"],
  context: RunContext,
): Promise<number> {
  const { flags, command } = options;
  const { pendingConnection, signal } = context;
  // Every check that can fail comes first, before anything is installed or diverted.
  const workload =
    flags.service === undefined && flags.sandbox === undefined ? undefined : await readEnvironment(options, context);
  const fromFlags = Object.entries(options.variables).map(([name, value]) => [name, Buffer.from(value)] as const);
  if (workload) asProcessEnvironment(new Map([...workload.variables, ...fromFlags]));

  const connection = await pendingConnection.open();
  try {
    const folder = createGuardedFolder(defaultStateDir());
    try {
      if (workload && flags.files) writeFiles(workload, folder.path);
      const fromWorkload =
        workload && (flags.files ? variablesWithFiles(workload, folder.path, flags) : workload.variables);
      const variables = asProcessEnvironment(new Map([...(fromWorkload ?? []), ...fromFlags]));
      warnOfOtherPort(options, ports, variables.PORT);
      await connection.intercept(ports);
      signal.throwIfAborted();
      const fromDevtunnel = {
        DEVTUNNEL_ROUTING_KEY: connection.key,
        DEVTUNNEL_PROXY: `http://${connection.summary.socks}`,
      };
      context.handOverSignals();
      return await runLocally(command, { ...process.env, ...fromDevtunnel, ...variables }, folder.guard);
    } finally {
      folder.close();
    }
  } catch (error) {
    if (!(error instanceof CommandNotStartedError)) throw error;
    printError(error);
    return error.exitCode;
  } finally {
    await connection.close();
  }
}

async function readEnvironment(
  { flags }: RunOptions,
  { pendingConnection, signal }: RunContext,
): Promise<WorkloadEnvironment> {
  const workload = await withKube(
    await pendingConnection.kube(),
    ({ client, target }) => unlessAborted(readWorkload(client, target.namespace, flags, flags), signal),
    signal,
  );
  noteMachineVariables(workload);
  noteOmissions(workload);
  return workload;
}

/** Most servers listen on $PORT. If the workload sets another port than --to, nothing would receive the requests. */
function warnOfOtherPort(
  { variables }: RunOptions,
  ports: DaemonInterceptRequest["ports"],
  port: string | undefined,
): void {
  const [first] = ports;
  if (!first || !port || "PORT" in variables || ports.some(({ to }) => String(to.port) === port)) return;
  const wanted = first.to.port;
  warn(
    `The workload sets PORT=${port}, and requests go to port ${wanted}. If your server reads it, add -e PORT=${wanted}.`,
  );
}
