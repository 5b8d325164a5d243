// Runs commands in a pod's container, as `kubectl exec` does.

import { PassThrough, Writable } from "node:stream";
import * as v from "valibot";
import { oneLine } from "../util/one-line.ts";
import type { KubeClient } from "./client/client.ts";
import { KubeError } from "./cluster.ts";
import { openPodWebSocket } from "./pod-subresource.ts";

interface ExecResult {
  code: number;
  stdout: string;
  stderr: string;
}

const CHANNEL = { stdin: 0, stdout: 1, stderr: 2, status: 3, resize: 4, close: 255 } as const;
const MAX_OUTPUT_BYTES = 16 << 20;

const ExecStatus = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({
    status: v.string(),
    message: v.optional(v.string(), "no reason was given"),
    details: v.optional(
      v.object({ causes: v.optional(v.array(v.object({ reason: v.optional(v.string()), message: v.string() })), []) }),
    ),
  }),
);

/**
 * Runs `command` without a shell, stdin or terminal, for as long as `signal` allows.
 * Rejects if it cannot be started, or prints more than 16 MiB.
 */
export async function execInPod(
  client: KubeClient,
  namespace: string,
  pod: string,
  container: string | undefined,
  command: string[],
  signal?: AbortSignal,
): Promise<ExecResult> {
  const failure = (reason: string): KubeError =>
    new KubeError(0, `Cannot run ${oneLine(command[0] ?? "")} in pod "${pod}" in namespace "${namespace}": ${reason}.`);
  const query = { container, command, stdout: "true", stderr: "true" };
  const socket = await openPodWebSocket(client, { namespace, pod, subresource: "exec", query, signal });

  const messages: Buffer[] = [];
  let size = 0;
  const abort = (): void => socket.terminate();
  signal?.addEventListener("abort", abort);
  if (signal?.aborted) abort();
  await new Promise((resolve, reject) => {
    socket.on("message", (message: Buffer) => {
      size += message.length;
      if (size <= MAX_OUTPUT_BYTES) return void messages.push(message);
      reject(failure(`it printed more than ${MAX_OUTPUT_BYTES >> 20} MiB`));
      socket.terminate();
    });
    socket.on("close", resolve).resume();
  }).finally(() => signal?.removeEventListener("abort", abort));
  signal?.throwIfAborted();

  const textOf = (channel: number): string =>
    Buffer.concat(
      messages.filter((message) => message[0] === channel).map((message) => message.subarray(1)),
    ).toString();
  return {
    code: parseExitCode(textOf(CHANNEL.status), failure),
    stdout: textOf(CHANNEL.stdout),
    stderr: textOf(CHANNEL.stderr),
  };
}

/** Parses the exit code from the text of the status channel. */
function parseExitCode(text: string, failure: (reason: string) => Error): number {
  const parsed = v.safeParse(ExecStatus, text);
  if (!parsed.success) throw failure("the connection was cut");
  const { status, message, details } = parsed.output;
  const code = status === "Success" ? 0 : Number(details?.causes.find(({ reason }) => reason === "ExitCode")?.message);
  if (!Number.isInteger(code)) throw failure(oneLine(message));
  return code;
}

export interface ExecRequest {
  namespace: string;
  pod: string;
  container: string;
  command: string[];
  /** With a terminal, the command's errors come on `stdout` too. */
  tty?: boolean;
  signal: AbortSignal;
}

/** A command that is running in a pod. Read both of its outputs, or it stalls. */
export interface ExecSession {
  stdin: Writable;
  stdout: PassThrough;
  stderr: PassThrough;
  resize(columns: number, rows: number): void;
  /** Rejects if the command could not start, the connection was cut, or the signal aborted. */
  exitCode: Promise<number>;
}

/** The first version that can close a command's stdin without ending the command. It needs Kubernetes 1.30. */
const STREAMING_PROTOCOL = "v5.channel.k8s.io";
const MAX_MESSAGE_BYTES = 256 << 10;
const MAX_STATUS_BYTES = 64 << 10;
/** Pings keep a load balancer in front of the API server from dropping a silent connection. */
const PING_MS = 15_000;

/** Starts a command without a shell, with backpressure in both directions. */
export async function streamExec(client: KubeClient, request: ExecRequest): Promise<ExecSession> {
  const { namespace, pod, container, command, tty = false, signal } = request;
  const query = { container, command, stdin: "true", stdout: "true", stderr: String(!tty), tty: String(tty) };
  const socket = await openPodWebSocket(
    client,
    { namespace, pod, subresource: "exec", query, signal },
    STREAMING_PROTOCOL,
  );
  // A send fails only on a socket that is closing, and `exitCode` then reports the reason.
  const send = (channel: number, data: Uint8Array): Promise<void> =>
    new Promise((done) => socket.send(Buffer.concat([Buffer.of(channel), data]), () => done()));

  const stdin = new Writable({
    async write(chunk: Buffer, _, done): Promise<void> {
      for (let start = 0; start < chunk.length; start += MAX_MESSAGE_BYTES) {
        await send(CHANNEL.stdin, chunk.subarray(start, start + MAX_MESSAGE_BYTES));
      }
      done();
    },
    final: (done) => void send(CHANNEL.close, Buffer.of(CHANNEL.stdin)).then(() => done()),
  });
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  const resume = (): void => {
    if (!stdout.writableNeedDrain && !stderr.writableNeedDrain) socket.resume();
  };
  for (const output of [stdout, stderr]) output.on("drain", resume);

  let status = "";
  socket.on("message", (message: Buffer) => {
    const [channel, data] = [message[0], message.subarray(1)];
    const output = channel === CHANNEL.stdout ? stdout : channel === CHANNEL.stderr ? stderr : undefined;
    if (output?.write(data) === false) socket.pause();
    if (channel === CHANNEL.status && status.length < MAX_STATUS_BYTES) status += data.toString();
  });

  const pings = setInterval(() => socket.ping(), PING_MS);
  const abort = (): void => socket.terminate();
  signal.addEventListener("abort", abort);
  if (signal.aborted) abort();
  const exitCode = new Promise((closed) => socket.once("close", closed).resume()).then(() => {
    clearInterval(pings);
    signal.removeEventListener("abort", abort);
    for (const output of [stdout, stderr]) output.end();
    signal.throwIfAborted();
    const what = `Running ${oneLine(command[0] ?? "")} in the pod "${pod}" failed`;
    return parseExitCode(status, (reason) => new KubeError(0, `${what}: ${reason}.`));
  });
  const resize = (Width: number, Height: number): void =>
    void send(CHANNEL.resize, Buffer.from(JSON.stringify({ Width, Height })));
  return { stdin, stdout, stderr, resize, exitCode };
}
