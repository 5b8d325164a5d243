// Keeps a folder in the temporary pod up to date with a local one, for `run --sync`. It needs only sh, tar and rm
// there.
import { constants, type FSWatcher, watch } from "node:fs";
import { open, readlink } from "node:fs/promises";
import { join } from "node:path";
import { Readable } from "node:stream";
import { pack } from "tar-stream";
import { pause } from "../../../shared/util/async.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import {
  changesBetween,
  type FolderChanges,
  type FolderListing,
  isGone,
  type ListingEntry,
  type LocalFolder,
  listFolder,
} from "./folder-listing.ts";

/** Runs a command in the pod with this standard input. Rejects if the command fails. */
type RunInPod = (command: string[], input: Readable) => Promise<void>;

/**
 * Copies a local folder's changes to the folder `target` in the pod. Files that exist only in the pod are left alone.
 */
export class FolderSync {
  readonly #folder: LocalFolder;
  readonly #target: string;
  readonly #run: RunInPod;
  #remote: FolderListing = new Map();

  constructor(folder: LocalFolder, target: string, run: RunInPod) {
    this.#folder = folder;
    this.#target = target;
    this.#run = run;
  }

  /** Uploads what has changed since the last push. */
  async push(): Promise<FolderChanges> {
    return this.#send(await listFolder(this.#folder));
  }

  /** Pushes after every local change, until `signal` aborts. */
  async watch(
    report: { synced(changes: FolderChanges): void; failed(error: unknown): void },
    signal: AbortSignal,
  ): Promise<void> {
    const watch = new FolderWatch(this.#folder.root);
    while (!signal.aborted) {
      try {
        const listing = await listFolder(this.#folder);
        watch.watchFoldersOf(listing);
        const changes = await this.#send(listing);
        if (changes.removed.length + changes.sent.length > 0) report.synced(changes);
      } catch (error) {
        if (!signal.aborted) report.failed(error);
      }
      await watch.nextChange(signal);
    }
    watch.close();
  }

  async #send(listing: FolderListing): Promise<FolderChanges> {
    const changes = changesBetween(this.#remote, listing);
    const { removed, sent } = changes;
    if (removed.length > 0) {
      const lines = removed.map((path) => `rm -rf '${`${this.#target}/${path}`.replaceAll("'", "'\\''")}'\n`);
      await this.#run(["sh", "-e"], Readable.from(lines, { objectMode: false }));
    }
    // If the upload fails halfway, these entries may be in any state. An empty version makes the next push send them
    // again.
    this.#remote = new Map([...listing, ...sent.map(([path, { type }]) => [path, { type, version: "" }] as const)]);
    if (sent.length > 0) await this.#run(["tar", "-xmof", "-", "-C", this.#target], archiveOf(this.#folder.root, sent));
    this.#remote = listing;
    return changes;
  }
}

/** How long to wait for more changes. An editor saves in several steps, and Git changes many files at once. */
const DEBOUNCE_MS = 50;
/** The folder is also listed at this interval, to retry after a failure and for file systems that report no changes. */
const POLL_MS = 3000;
const ignoreWatchError = ignoreError("watching a synced folder");

/**
 * Signals when a folder should be listed again. It watches each listed subfolder separately, because a recursive watch
 * would also cover ignored folders such as `node_modules`.
 */
class FolderWatch {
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
      // A change between the listing and the start of this watch was not reported, so list the folder again.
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
      return watch(join(this.#root, path), () => this.#changed.abort()).on("error", ignoreWatchError);
    } catch (error) {
      ignoreWatchError(error);
      // The folder is gone, or the system has run out of watches. Polling covers both cases.
      return undefined;
    }
  }
}

/**
 * Streams a tar archive of the entries' current contents. An entry that was deleted after it was listed is left out.
 */
function archiveOf(root: string, entries: FolderChanges["sent"]): Readable {
  const archive = pack();
  const fill = async (): Promise<void> => {
    for (const [path, { type }] of entries) {
      const member = await readEntry(join(root, path), type).catch((error) =>
        isGone(error) ? undefined : Promise.reject(error),
      );
      if (!member) continue;
      const { data, ...header } = member;
      await new Promise<void>((resolve, reject) => {
        archive.entry({ name: `./${path}`, type, ...header }, data, (error) => (error ? reject(error) : resolve()));
      });
    }
    archive.finalize();
  };
  fill().catch((error: Error) => archive.destroy(error));
  return Readable.from(archive, { objectMode: false });
}

/**
 * Reads one entry for the archive. A file is read whole, because tar needs its size first and it may still be growing.
 */
async function readEntry(
  path: string,
  type: ListingEntry["type"],
): Promise<{ mode: number; linkname?: string; data: Buffer }> {
  if (type === "directory") return { mode: 0o755, data: Buffer.alloc(0) };
  if (type === "symlink") return { mode: 0o777, linkname: await readlink(path), data: Buffer.alloc(0) };
  const file = await open(path, constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0));
  try {
    // Windows has no executable bit, so every file is marked executable there.
    const executable = process.platform === "win32" || ((await file.stat()).mode & 0o100) !== 0;
    return { mode: executable ? 0o755 : 0o644, data: await file.readFile() };
  } finally {
    await file.close();
  }
}
