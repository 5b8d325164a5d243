import { statSync } from "node:fs";

const CHECK_EVERY_MS = 1000;

/** Calls `onLoss` once the socket at `path` has been removed or replaced. Returns the way to stop looking. */
export function watchSocket(path: string, onLoss: () => void): () => void {
  // A named pipe is no file, and cannot be taken away.
  if (process.platform === "win32") return () => {};
  const ours = inodeOf(path);
  const timer = setInterval(() => {
    try {
      if (inodeOf(path) === ours) return;
    } catch {
      // A home on a network drive may be out of reach for a while.
      return;
    }
    clearInterval(timer);
    onLoss();
  }, CHECK_EVERY_MS).unref();
  return () => clearInterval(timer);
}

function inodeOf(path: string): number | undefined {
  return statSync(path, { throwIfNoEntry: false })?.ino;
}
