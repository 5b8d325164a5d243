import { constants, type FSWatcher, watch } from "node:fs";
import { open, readlink } from "node:fs/promises";
import { join } from "node:path";
import { Readable } from "node:stream";
import { pack } from "tar-stream";
import { pause } from "../../../shared/util/async.ts";
import {
  changesBetween,
  type FolderChanges,
  type FolderListing,
  isGone,
  type ListingEntry,
  type LocalFolder,
  listFolder,
} from "./folder-listing.ts";

/** Runs a command at the other end, with this input. Rejects unless it succeeds. */
type RunInPod = (command: string[], input: Readable) => Promise<void>;

/** Makes the folder `target` at the other end follow a local one. What only that end has made stays. */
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

  /** Sends what has changed since the last time. */
  async push(): Promise<FolderChanges> {
    return this.#send(await listFolder(this.#folder));
  }

  /** Goes on pushing until `signal` aborts. */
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
    // If the upload fails half-way, any of these may be there, in any state.
    this.#remote = new Map([...listing, ...sent.map(([path, { type }]) => [path, { type, version: "" }] as const)]);
    if (sent.length > 0) await this.#run(["tar", "-xmof", "-", "-C", this.#target], archiveOf(this.#folder.root, sent));
    this.#remote = listing;
    return changes;
  }
}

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

/** A tar archive of the entries as they are now. One that has gone since it was listed is left out. */
export function archiveOf(root: string, entries: FolderChanges["sent"]): Readable {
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

/** A file is read whole, since its size goes first and it may be growing. */
async function readEntry(
  path: string,
  type: ListingEntry["type"],
): Promise<{ mode: number; linkname?: string; data: Buffer }> {
  if (type === "directory") return { mode: 0o755, data: Buffer.alloc(0) };
  if (type === "symlink") return { mode: 0o777, linkname: await readlink(path), data: Buffer.alloc(0) };
  const file = await open(path, constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0));
  try {
    // Windows has no mode to say which files are programs.
    const executable = process.platform === "win32" || ((await file.stat()).mode & 0o100) !== 0;
    return { mode: executable ? 0o755 : 0o644, data: await file.readFile() };
  } finally {
    await file.close();
  }
}
