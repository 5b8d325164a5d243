import { Readable } from "node:stream";
import { archiveOf } from "../sync/archive.ts";
import { FolderWatch } from "../sync/folder-watch.ts";
import { changesBetween, type FolderChanges, type FolderListing, type LocalFolder, listFolder } from "./folder-listing.ts";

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
