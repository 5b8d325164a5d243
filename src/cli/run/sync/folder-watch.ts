import { type FSWatcher, watch } from "node:fs";
import { join } from "node:path";
import { pause } from "../../../shared/util/async.ts";
import type { FolderListing } from "../in-cluster/folder-listing.ts";

/** An editor saves in several steps, and Git changes many files at once. */
const DEBOUNCE_MS = 50;
/** For file systems that report no changes, and for another try after a failure. */
const POLL_MS = 3000;

/** Says when to list a folder again. A recursive watch would also cover what is ignored, such as `node_modules`. */
export class FolderWatch {
  readonly #root: string;
  readonly #watchers = new Map<string, FSWatcher | undefined>();
  #changed = new AbortController();

  constructor(root: string) {
    this.#root = root;
  }

  /** Watches the folders of this listing, and no others. */
  watchFoldersOf(listing: FolderListing): void {
    const folders = [...listing].filter(([, { type }]) => type === "directory");
    const wanted = new Map([["", ""], ...folders.map(([path, { version }]) => [`${version} ${path}`, path] as const)]);
    for (const [key, watcher] of this.#watchers) {
      if (wanted.has(key)) continue;
      watcher?.close();
      this.#watchers.delete(key);
    }
    for (const [key, path] of wanted) {
      if (this.#watchers.has(key)) continue;
      this.#watchers.set(key, this.#start(path));
      // What happened there since it was listed has gone unreported.
      this.#changed.abort();
    }
  }

  /** Resolves when something may have changed since the last call resolved. */
  async nextChange(signal: AbortSignal): Promise<void> {
    await pause(POLL_MS, AbortSignal.any([signal, this.#changed.signal]));
    await pause(DEBOUNCE_MS, signal);
    this.#changed = new AbortController();
  }

  close(): void {
    for (const watcher of this.#watchers.values()) watcher?.close();
  }

  #start(path: string): FSWatcher | undefined {
    try {
      return watch(join(this.#root, path), () => this.#changed.abort()).on("error", () => {});
    } catch {
      // It has gone, or the system has no watches left. Looking anyway covers both.
      return undefined;
    }
  }
}
