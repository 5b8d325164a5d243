// Runs commands in the temporary pod through the Kubernetes exec API.
import type { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { type ExecRequest, type ExecSession, execInPod, streamExec } from "../../../shared/kube/exec.ts";
import { ignoreError, logIgnored } from "../../../shared/util/debug-log.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { oneLine } from "../../../shared/util/one-line.ts";
import { exitCodeFor, FORWARDED_SIGNALS, TERMINATING_SIGNALS } from "../local-command.ts";

export type ExecTarget = Pick<ExecRequest, "namespace" | "pod" | "container" | "signal">;

/**
 * Wraps the user's command. It first prints a line with the command's process id and group, which SIGNAL_SCRIPT needs.
 * If the working directory is `/`, it changes to $1. Afterwards it ends the command's background processes, because the
 * container runtime reports no exit while they hold the output open.
 */
const LAUNCH_SCRIPT = `if [ "$PWD" = / ]; then cd "$1"; fi; shift
trap : INT QUIT TERM HUP
sh -c 'echo $$ $PPID; exec "$@"' sh "$@"
code=$?; kill -TERM -$$ 2>/dev/null; exit $code`;

/**
 * Sends signal $1 to process $2. INT and QUIT go to the whole process group $3 instead, as they would from a terminal.
 */
const SIGNAL_SCRIPT = "case $1 in INT|QUIT) kill -$1 -$3 && exit; esac; kill -$1 $2";

/**
 * Runs a command in a pod, attached to this process's stdin, stdout and terminal, and forwards signals to it. Resolves
 * to its exit code. A second terminating signal stops the wait, in case the command ignores signals or the connection
 * is dead.
 */
export async function runRemotely(
  client: KubeClient,
  target: ExecTarget,
  command: string[],
  folder: string,
): Promise<number> {
  const { namespace, pod, container } = target;
  const tty = process.stdin.isTTY === true && process.stdout.isTTY === true;
  const finished = new AbortController();
  const signal = AbortSignal.any([target.signal, finished.signal]);
  let ids: Promise<string> | undefined;
  let wasAskedToEnd = false;
  let gaveUp: NodeJS.Signals | undefined;

  function giveUp(name: NodeJS.Signals): void {
    gaveUp = name;
    finished.abort();
  }

  /** If our output is closed, as in `run … | head`, exit as a local command would, with SIGPIPE. */
  function onOutputError(error: unknown): void {
    logIgnored("copying the command's output", error);
    giveUp("SIGPIPE");
  }

  function forward(name: NodeJS.Signals): void {
    const ends = TERMINATING_SIGNALS.includes(name);
    if (ends && (wasAskedToEnd || !ids)) giveUp(name);
    wasAskedToEnd ||= ends;
    const send = (line: string): Promise<unknown> =>
      execInPod(
        client,
        namespace,
        pod,
        container,
        ["sh", "-c", SIGNAL_SCRIPT, "sh", name.slice(3), ...line.split(" ")],
        signal,
      );
    // Sending fails if the command or the connection has ended. The command's own exec stream then reports that.
    ids?.then(send).catch(ignoreError("forwarding a signal to the pod"));
  }

  for (const name of FORWARDED_SIGNALS) process.on(name, forward);
  let detach = (): void => {};
  try {
    const exec = await streamExec(client, {
      ...target,
      signal,
      tty,
      command: ["sh", "-c", LAUNCH_SCRIPT, "sh", folder, ...command],
    });
    detach = attachInput(exec, tty);
    ids = firstLine(exec.stdout);
    const shown = [ids.then(() => show(exec.stdout, process.stdout)), show(exec.stderr, process.stderr)];
    const [code] = await Promise.all([exec.exitCode, Promise.all(shown).catch(onOutputError)]);
    return code;
  } catch (error) {
    if (gaveUp) return exitCodeFor(gaveUp);
    throw error;
  } finally {
    detach();
    finished.abort();
    for (const name of FORWARDED_SIGNALS) process.off(name, forward);
  }
}

/** Runs a command in a pod with `input` as its stdin. If it fails, this rejects with the command's stderr. */
export async function runRemotelyWithInput(
  client: KubeClient,
  target: ExecTarget,
  command: string[],
  input: Readable,
): Promise<void> {
  const finished = new AbortController();
  try {
    const exec = await streamExec(client, {
      ...target,
      command,
      signal: AbortSignal.any([target.signal, finished.signal]),
    });
    exec.stdout.resume();
    pipeline(input, exec.stdin).catch((error: unknown) => finished.abort(error));
    const [code, stderr] = await Promise.all([exec.exitCode, text(exec.stderr)]);
    if (code !== 0) throw new UserError(`In the pod, ${command[0]} ended with status ${code}: ${oneLine(stderr)}.`);
  } finally {
    finished.abort();
    input.destroy();
  }
}

function show(output: Readable, destination: NodeJS.WriteStream): Promise<void> {
  return pipeline(output, destination, { end: false });
}

function attachInput({ stdin, resize }: ExecSession, tty: boolean): () => void {
  const fit = (): void => resize(process.stdout.columns, process.stdout.rows);
  if (tty) {
    process.stdin.setRawMode(true);
    process.stdout.on("resize", fit);
    fit();
  }
  const endInput = (error: unknown): void => {
    logIgnored("reading standard input", error);
    stdin.end();
  };
  process.stdin.on("error", endInput).pipe(stdin);
  return () => {
    process.stdin.unpipe(stdin).pause();
    process.stdout.off("resize", fit);
    if (tty) process.stdin.setRawMode(false);
  };
}

/** Reads the first line of a stream, and leaves the rest in the stream. */
async function firstLine(stream: Readable): Promise<string> {
  let line = "";
  for await (const chunk of stream.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    const end = chunk.indexOf("\n");
    line += chunk.subarray(0, end < 0 ? undefined : end).toString();
    if (end < 0) continue;
    stream.unshift(chunk.subarray(end + 1));
    break;
  }
  return line.trim();
}
