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

export const CHANNEL = { stdin: 0, stdout: 1, stderr: 2, status: 3, resize: 4, close: 255 } as const;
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
  const failure = (why: string): KubeError =>
    new KubeError(0, `Cannot run ${oneLine(command[0] ?? "")} in pod "${pod}" in namespace "${namespace}": ${why}.`);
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

/** Reads what came on the status channel. */
export function parseExitCode(text: string, failure: (why: string) => Error): number {
  const parsed = v.safeParse(ExecStatus, text);
  if (!parsed.success) throw failure("the connection was cut");
  const { status, message, details } = parsed.output;
  const code = status === "Success" ? 0 : Number(details?.causes.find(({ reason }) => reason === "ExitCode")?.message);
  if (!Number.isInteger(code)) throw failure(oneLine(message));
  return code;
}
