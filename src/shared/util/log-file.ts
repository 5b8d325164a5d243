import { appendFileSync, renameSync, statSync } from "node:fs";

export type Log = (text: string) => void;

const MAX_LOG_BYTES = 1 << 20;
const MAX_ENTRY_CHARACTERS = 4000;

/** A full file becomes `PATH.1`, in place of the one before, so the log takes at most twice `maxBytes`. */
export function fileLog(path: string, maxBytes = MAX_LOG_BYTES): Log {
  return (text) => {
    const entry = text.slice(0, MAX_ENTRY_CHARACTERS).replace(/\p{Cc}/gu, (char) => (char === "\n" ? "\n  " : " "));
    const line = `${new Date().toISOString()} ${entry}\n`;
    try {
      const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
      if (size > 0 && size + Buffer.byteLength(line) > maxBytes) renameSync(path, `${path}.1`);
      appendFileSync(path, line, { mode: 0o600 });
    } catch {
      // A full disk must not end the connection.
    }
  };
}
