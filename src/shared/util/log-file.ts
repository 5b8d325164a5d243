import { appendFileSync, renameSync, statSync } from "node:fs";

export type Log = (text: string) => void;

const MAX_LOG_BYTES = 1 << 20;
const MAX_ENTRY_CHARACTERS = 4000;

/**
 * Returns a log that appends to a file. A full file is renamed to `PATH.1`, so the log takes at most twice `maxBytes`.
 */
export function fileLog(path: string, maxBytes = MAX_LOG_BYTES): Log {
  return (text) => {
    const entry = text.slice(0, MAX_ENTRY_CHARACTERS).replace(/\p{Cc}/gu, (char) => (char === "\n" ? "\n  " : " "));
    const line = `${new Date().toISOString()} ${entry}\n`;
    try {
      const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
      if (size > 0 && size + Buffer.byteLength(line) > maxBytes) renameSync(path, `${path}.1`);
      appendFileSync(path, line, { mode: 0o600 });
    } catch {
      // A full disk must not end the process, and there is nowhere left to log this error.
    }
  };
}
