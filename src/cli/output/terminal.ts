// Everything that goes to stderr: progress, hints, warnings and questions.
import type { Ora } from "ora";
import { redirectDebugLog } from "../../shared/util/debug-log.ts";
import { sanitizeLine, sanitizeLines } from "./text.ts";

let spinner: Ora | undefined;
let verbose = false;

export function setVerbose(on: boolean): void {
  verbose = on;
}

export function isVerbose(): boolean {
  return verbose;
}

export function supportsStyling(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY === true && !process.env.NO_COLOR && process.env.TERM !== "dumb";
}

/** Whether somebody is there to answer a question. */
export function isInteractive(): boolean {
  return process.stdin.isTTY === true && process.stderr.isTTY === true;
}

export function note(text: string): void {
  spinner?.clear();
  process.stderr.write(`${sanitizeLines(text)}\n`);
}

export function warn(text: string): void {
  note(`Warning: ${sanitizeLine(text)}`);
}

export function printError({ message, hint }: { message: string; hint?: string | undefined }): void {
  note(`Error: ${message}${hint ? `\n${hint}` : ""}`);
}

/**
 * Shows a spinner while `work` runs. `work` can report each step through `progress`. With -v, the steps are printed as
 * lines instead.
 */
export async function withSpinner<T>(text: string, work: (progress: (text: string) => void) => Promise<T>): Promise<T> {
  // If a terminal reports a width of 0, ora erases lines forever.
  if (!verbose && supportsStyling(process.stderr) && process.stderr.columns > 0) {
    const { default: ora } = await import("ora");
    // ora must not read stdin, so that typed-ahead input is kept and Ctrl-C still sends a signal.
    spinner = ora({ text: sanitizeLine(text), discardStdin: false, hideCursor: false }).start();
    // `note` erases the spinner before it writes, so that a debug line does not begin in the middle of it.
    redirectDebugLog(note);
  }
  const progress = (next: string): void => {
    if (spinner) spinner.text = sanitizeLine(next);
    else if (verbose) note(next);
  };
  progress(text);
  try {
    return await work(progress);
  } finally {
    spinner?.stop();
    spinner = undefined;
  }
}

/** Asks a yes-or-no question on the terminal. Enter means `byDefault`, and the end of input means no. */
export async function confirm(question: string, signal: AbortSignal, { byDefault = true } = {}): Promise<boolean> {
  const { createInterface } = await import("node:readline");
  const lines = createInterface({ input: process.stdin, terminal: false, signal });
  const ask = (): boolean => process.stderr.write(`${sanitizeLine(question)} ${byDefault ? "[Y/n]" : "[y/N]"} `);
  try {
    ask();
    for await (const line of lines) {
      if (/^(y|yes|n|no|)$/i.test(line.trim())) return line.trim() ? /^y/i.test(line.trim()) : byDefault;
      ask();
    }
    process.stderr.write("\n");
    signal.throwIfAborted();
    return false;
  } finally {
    lines.close();
  }
}
