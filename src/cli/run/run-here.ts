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
  prospect: PendingConnection;
  /** Aborts at Ctrl-C, until `handOver` leaves signals to the command. */
  signal: AbortSignal;
  handOver(): void;
}

/** Runs the command on this machine. Resolves to its exit code, once all is undone. */
export async function runHere(
  order: RunOptions,
  ports: DaemonInterceptRequest["ports"],
  plan: RunContext,
): Promise<number> {
  const { flags, command } = order;
  const { prospect, signal } = plan;
  // Whatever can be refused is refused before anything is installed or diverted.
  const workload = flags.service === undefined && flags.sandbox === undefined ? undefined : await read(order, plan);
  const own = Object.entries(order.variables).map(([name, value]) => [name, Buffer.from(value)] as const);
  if (workload) asProcessEnvironment(new Map([...workload.variables, ...own]));

  const connection = await prospect.open();
  try {
    const folder = createGuardedFolder(defaultStateDir());
    try {
      if (workload && flags.files) writeFiles(workload, folder.path);
      const pods = workload && (flags.files ? variablesWithFiles(workload, folder.path, flags) : workload.variables);
      const variables = asProcessEnvironment(new Map([...(pods ?? []), ...own]));
      warnOfOtherPort(order, ports, variables.PORT);
      await connection.intercept(ports);
      signal.throwIfAborted();
      const ours = { DEVTUNNEL_ROUTING_KEY: connection.key, DEVTUNNEL_PROXY: `http://${connection.summary.socks}` };
      plan.handOver();
      return await runLocally(command, { ...process.env, ...ours, ...variables }, folder.guard);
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

async function read({ flags }: RunOptions, { prospect, signal }: RunContext): Promise<WorkloadEnvironment> {
  const workload = await withKube(
    await prospect.kube(),
    ({ client, target }) => unlessAborted(readWorkload(client, target.namespace, flags, flags), signal),
    signal,
  );
  noteMachineVariables(workload);
  noteOmissions(workload);
  return workload;
}

/** Most servers listen where PORT says, which would leave nothing at the address that gets the requests. */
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
