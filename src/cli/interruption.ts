import { UserError } from "../shared/util/errors.ts";
import { EXIT } from "./command.ts";

const CLEAN_UP_MS = 8000;

/**
 * Aborts at Ctrl-C. The command then has a few seconds to clean up, and a second Ctrl-C ends it at once.
 * Once `until` aborts, signals are left to others.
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
