import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { createInterface } from "node:readline";
import type * as calls from "./peer/calls.ts";

type Remote<T> = {
  [Name in keyof T]: T[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : never;
};

/** The functions of `peer/calls.ts`, run in another process. `close` kills it with SIGKILL. */
export type Peer = Remote<typeof calls> & { close(): Promise<void> };

/** Takes over a process that runs the peer program, and returns once it responds. */
export async function startPeer(child: ChildProcessWithoutNullStreams): Promise<Peer> {
  const waiting = new Map<number, (reply: { result?: unknown; error?: string }) => void>();
  let lastId = 0;
  let stderr = "";
  child.stderr.on("data", (chunk) => {
    stderr += chunk;
  });
  child.stdin.on("error", () => {});
  createInterface(child.stdout).on("line", (line) => {
    const reply = JSON.parse(line);
    waiting.get(reply.id)?.(reply);
    waiting.delete(reply.id);
  });
  const ended = new Promise<void>((resolve) => child.on("close", () => resolve()));

  async function call(name: string, args: unknown[]) {
    const id = ++lastId;
    child.stdin.write(`${JSON.stringify({ id, name, args })}\n`);
    const reply = await Promise.race([
      new Promise<{ result?: unknown; error?: string }>((resolve) => waiting.set(id, resolve)),
      ended.then(() => ({ result: undefined, error: `the peer ended\n${stderr}` })),
    ]);
    if (reply.error !== undefined) throw new Error(`${name} ${JSON.stringify(args).slice(0, 200)}: ${reply.error}`);
    return reply.result;
  }

  const close = () => {
    child.stdin.end();
    return ended;
  };
  const peer = new Proxy({} as Peer, {
    get(_, name: string) {
      // If the proxy had a `then`, `await` would treat it as a promise.
      if (name === "then") return undefined;
      return name === "close" ? close : (...args: unknown[]) => call(name, args);
    },
  });
  await peer.address();
  return peer;
}
