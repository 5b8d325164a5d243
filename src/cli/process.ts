import type { CommanderError } from "commander";
import { codeOf, messageOf, UserError } from "../shared/util/errors.ts";
import { EXIT } from "./command.ts";
import { isVerbose, note } from "./output/terminal.ts";

const unfinished: Promise<unknown>[] = [];

/** Delays the exit until `work` has settled, whether the command succeeds or fails. */
export function finishBeforeExit(work: Promise<unknown>): void {
  unfinished.push(work);
}

function reportError(error: unknown): number {
  // Commander has printed its own message, or the help that was asked for.
  if (codeOf(error)?.startsWith("commander.")) return (error as CommanderError).exitCode === 0 ? 0 : EXIT.usage;
  note(codeOf(error) === "interrupted" ? messageOf(error) : `Error: ${messageOf(error)}`);
  if (error instanceof UserError && error.hint) note(error.hint);
  if (isVerbose()) {
    for (let cause = error; cause instanceof Error; cause = cause.cause) note(cause.stack ?? cause.message);
  } else if (!(error instanceof UserError)) {
    note("Run the command again with -v to see where this came from.");
  }
  if (codeOf(error) === "interrupted") return EXIT.interrupted;
  return codeOf(error) === "usage" ? EXIT.usage : EXIT.failed;
}

/** A closed pipe, as in `status | head -1`, is not a failure, and must not stop a command half-way. */
function onOutputError(error: Error): void {
  if (codeOf(error) !== "EPIPE") process.exitCode = EXIT.failed;
}

/** Runs one command, reports its error if it throws, and exits the process. */
export async function runProcess(command: () => Promise<unknown>): Promise<void> {
  process.stdout.on("error", onOutputError);
  process.stderr.on("error", onOutputError);
  process.on("uncaughtException", (error) => process.exit(reportError(error)));
  try {
    await command();
  } catch (error) {
    process.exitCode = reportError(error);
  }
  await Promise.allSettled(unfinished);
  // The exit is explicit, because a pending request to an unresponsive cluster would keep the process alive. Output is
  // flushed first.
  await Promise.all([process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write("", done))));
  process.exit();
}

const CLEAN_UP_MS = 8000;

/**
 * Returns a signal that aborts at Ctrl-C. The command then has a few seconds to clean up, and a second Ctrl-C
 * ends it at once. When `until` aborts, the handlers are removed, so that other code can handle Ctrl-C.
 */
export function interruptSignal({ until }: { until?: AbortSignal } = {}): AbortSignal {
  const controller = new AbortController();
  const interrupt = (): void => {
    if (controller.signal.aborted) process.exit(EXIT.interrupted);
    setTimeout(() => process.exit(EXIT.interrupted), CLEAN_UP_MS);
    controller.abort(new UserError("Interrupted.", { code: "interrupted" }));
  };
  for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) {
    process.on(name, interrupt);
    until?.addEventListener("abort", () => process.off(name, interrupt));
  }
  return controller.signal;
}
