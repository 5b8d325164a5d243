import { messageOf } from "./errors.ts";
import { keepNextTickFast } from "./next-tick.ts";
import { VERSION } from "./package.ts";

export function log(text: string): void {
  process.stdout.write(`${new Date().toISOString()} ${text}\n`);
}

export function requireVariable(name: string): string {
  const value = process.env[name];
  if (!value) throw new Error(`The variable ${name} is not set.`);
  return value;
}

/** Runs the main process of a container. The process exits if `start` fails. */
export async function runInPod(name: "agent" | "relay" | "router", start: () => Promise<void>): Promise<void> {
  keepNextTickFast();
  try {
    await start();
  } catch (error) {
    log(messageOf(error));
    process.exit(1);
  }
  log(`devtunnel ${name} ${VERSION} is ready`);
  // Everyone's traffic passes through this process, so a fault in one connection's code must not end it.
  process.on("uncaughtException", (error) => log(`Unexpected error: ${error.stack ?? error}`));
}
