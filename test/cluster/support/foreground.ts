import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { until } from "../../support/until.ts";

/** Follows a command that stays in the foreground. `code` is undefined while it runs. */
export function running(child: ChildProcessWithoutNullStreams) {
  const ended = once(child, "close");
  const command = {
    pid: child.pid,
    stdout: "",
    stderr: "",
    code: undefined as number | null | undefined,
    /** Waits for the text on either stream. */
    async prints(text: string) {
      const has = () => `${command.stdout}${command.stderr}`.includes(text);
      await until(() => has() || command.code !== undefined, { timeout: 90_000 }).catch(() => {});
      if (!has()) throw new Error(`It did not print "${text}":\n${command.stdout}${command.stderr}`);
    },
    /** Presses Ctrl-C, and returns the exit code. */
    async stop() {
      child.kill("SIGINT");
      return (await ended)[0];
    },
  };
  child.stdout.on("data", (chunk) => (command.stdout += chunk));
  child.stderr.on("data", (chunk) => (command.stderr += chunk));
  child.on("close", (code) => (command.code = code));
  return command;
}

/**
 * Each test worker counts up through a range of its own, below the ports that the system gives out. So nothing else
 * takes a port between the check here and its use.
 */
let nextPort = 12_000 + 500 * Number(process.env.VITEST_POOL_ID ?? 0);

export async function freePorts(count: number) {
  const ports: number[] = [];
  while (ports.length < count) {
    const port = nextPort++;
    const server = createServer().listen(port);
    if (!(await once(server, "listening").catch(() => false))) continue;
    await once(server.close(), "close");
    ports.push(port);
  }
  return ports;
}
