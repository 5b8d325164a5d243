import { PassThrough, Writable } from "node:stream";
import { oneLine } from "../util/one-line.ts";
import type { KubeClient } from "./client/client.ts";
import { KubeError } from "./cluster.ts";
import { CHANNEL, parseExitCode } from "./exec.ts";
import { openPodWebSocket } from "./pod-subresource.ts";

export interface ExecRequest {
  namespace: string;
  pod: string;
  container: string;
  command: string[];
  /** With a terminal, the command's errors come on `stdout` too. */
  tty?: boolean;
  signal: AbortSignal;
}

/** A command that runs in a pod. Read both outputs, or it stalls. */
export interface ExecSession {
  stdin: Writable;
  stdout: PassThrough;
  stderr: PassThrough;
  resize(columns: number, rows: number): void;
  /** Rejects if the command could not start, the connection was cut, or the signal aborted. */
  exitCode: Promise<number>;
}

/** The first that can end a command's input without ending the command. Kubernetes has it from 1.30. */
const STREAMING_PROTOCOL = "v5.channel.k8s.io";
const MAX_MESSAGE_BYTES = 256 << 10;
const MAX_STATUS_BYTES = 64 << 10;
/** A load balancer before the API server drops a connection that stays silent. */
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
  // A send fails only on a socket that is closing, and `exitCode` tells why.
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
    return parseExitCode(status, (why) => new KubeError(0, `${what}: ${why}.`));
  });
  const resize = (Width: number, Height: number): void =>
    void send(CHANNEL.resize, Buffer.from(JSON.stringify({ Width, Height })));
  return { stdin, stdout, stderr, resize, exitCode };
}
