// The debug log, which DEVTUNNEL_DEBUG=1 turns on. It shows the errors that the code deliberately goes on after.
import { messageOf } from "./errors.ts";

let write = (line: string): void => void process.stderr.write(`${line}\n`);

/** Sends the debug log somewhere other than stderr. A background process passes its log file. */
export function redirectDebugLog(log: (line: string) => void): void {
  write = log;
}

/**
 * Records an error that is not passed on. `activity` completes the words "Ignored an error while", as in
 * "removing the old socket". It must hold no secret. Do not use this for an error whose message may quote one.
 */
export function logIgnored(activity: string, error: unknown): void {
  if (process.env.DEVTUNNEL_DEBUG !== "1") return;
  // A message may quote text from the cluster, which must not drive the user's terminal or forge a line of the log.
  write(`debug: Ignored an error while ${activity}: ${messageOf(error)}`.replace(/\p{Cc}/gu, " "));
}

/** A handler for `.catch()` or an "error" event, which logs the error and returns undefined. */
export function ignoreError(activity: string): (error: unknown) => undefined {
  return (error) => void logIgnored(activity, error);
}
