import type { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { type ExecRequest, type ExecSession, execInPod, streamExec } from "../../../shared/kube/exec.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { oneLine } from "../../../shared/util/one-line.ts";
import { exitCodeFor, FORWARDED_SIGNALS, TERMINATING_SIGNALS } from "../local-command.ts";

export type ExecTarget = Pick<ExecRequest, "namespace" | "pod" | "container" | "signal">;

/**
 * Runs the command after a line with its process id and group, by which signals find it. $1 stands in for a working
 * folder of `/`. What it leaves in the background is ended, since the runtime reports no exit while the output is open.
 */
const LAUNCH_SCRIPT = `if [ "$PWD" = / ]; then cd "$1"; fi; shift
trap : INT QUIT TERM HUP
sh -c 'echo $$ $PPID; exec "$@"' sh "$@"
code=$?; kill -TERM -$$ 2>/dev/null; exit $code`;

/** Ctrl-C goes to the command's whole group, as from a terminal. */
const SIGNAL_SCRIPT = "case $1 in INT|QUIT) kill -$1 -$3 && exit; esac; kill -$1 $2";

/**
 * Runs a command in a pod on our own input, output and terminal, and passes on our signals. Resolves to its exit code.
 * A second signal to end stops the waiting, for a command that ignores them or a link that is dead.
 */
export async function runRemotely(
  client: KubeClient,
  place: ExecTarget,
  command: string[],
  folder: string,
): Promise<number> {
  const { namespace, pod, container } = place;
  const tty = process.stdin.isTTY === true && process.stdout.isTTY === true;
  const over = new AbortController();
  const signal = AbortSignal.any([place.signal, over.signal]);
  let ids: Promise<string> | undefined;
  let asked = false;
  let gaveUp: NodeJS.Signals | undefined;

  function giveUp(name: NodeJS.Signals): void {
    gaveUp = name;
    over.abort();
  }

  function pass(name: NodeJS.Signals): void {
    const ends = TERMINATING_SIGNALS.includes(name);
    if (ends && (asked || !ids)) giveUp(name);
    asked ||= ends;
    const send = (line: string): Promise<unknown> =>
      execInPod(
        client,
        namespace,
        pod,
        container,
        ["sh", "-c", SIGNAL_SCRIPT, "sh", name.slice(3), ...line.split(" ")],
        signal,
      );
    // It fails if the command or the link has ended, and the command's own connection then says so.
    ids?.then(send).catch(() => {});
  }

  for (const name of FORWARDED_SIGNALS) process.on(name, pass);
  let detach = (): void => {};
  try {
    const exec = await streamExec(client, {
      ...place,
      signal,
      tty,
      command: ["sh", "-c", LAUNCH_SCRIPT, "sh", folder, ...command],
    });
    detach = attachInput(exec, tty);
    ids = firstLine(exec.stdout);
    const shown = [ids.then(() => show(exec.stdout, process.stdout)), show(exec.stderr, process.stderr)];
    // Once our reader has gone, as in `run … | head`, a local command would die of SIGPIPE.
    const [code] = await Promise.all([exec.exitCode, Promise.all(shown).catch(() => giveUp("SIGPIPE"))]);
    return code;
  } catch (error) {
    if (gaveUp) return exitCodeFor(gaveUp);
    throw error;
  } finally {
    detach();
    over.abort();
    for (const name of FORWARDED_SIGNALS) process.off(name, pass);
  }
}

/** Runs a command in a pod on this input. Rejects, with what it complained of, unless it succeeds. */
export async function runRemotelyWithInput(
  client: KubeClient,
  place: ExecTarget,
  command: string[],
  input: Readable,
): Promise<void> {
  const over = new AbortController();
  try {
    const exec = await streamExec(client, { ...place, command, signal: AbortSignal.any([place.signal, over.signal]) });
    exec.stdout.resume();
    pipeline(input, exec.stdin).catch((error: unknown) => over.abort(error));
    const [code, complaint] = await Promise.all([exec.exitCode, text(exec.stderr)]);
    if (code !== 0) throw new UserError(`In the pod, ${command[0]} ended with status ${code}: ${oneLine(complaint)}.`);
  } finally {
    over.abort();
    input.destroy();
  }
}

function show(output: Readable, here: NodeJS.WriteStream): Promise<void> {
  return pipeline(output, here, { end: false });
}

function attachInput({ stdin, resize }: ExecSession, tty: boolean): () => void {
  const fit = (): void => resize(process.stdout.columns, process.stdout.rows);
  if (tty) {
    process.stdin.setRawMode(true);
    process.stdout.on("resize", fit);
    fit();
  }
  process.stdin.on("error", () => stdin.end()).pipe(stdin);
  return () => {
    process.stdin.unpipe(stdin).pause();
    process.stdout.off("resize", fit);
    if (tty) process.stdin.setRawMode(false);
  };
}

/** Takes the first line off a stream, and leaves the rest in it. */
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
