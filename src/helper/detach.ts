import { spawn } from "node:child_process";
import { once } from "node:events";

/** Starts the helper in a new session, so that it outlives sudo and its terminal. Resolves to its first output. */
export async function detachHelper(program: string, uid: string): Promise<string> {
  const child = spawn(process.execPath, [program, "serve", uid], {
    cwd: "/",
    env: {},
    detached: true,
    stdio: ["ignore", "pipe", "ignore"],
    windowsHide: true,
  });
  const [line] = await Promise.race([once(child.stdout, "data"), once(child, "close").then(() => [""])]);
  child.stdout.destroy();
  child.unref();
  return String(line);
}
