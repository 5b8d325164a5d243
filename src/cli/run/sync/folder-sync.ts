import { Readable } from "node:stream";
import { archiveOf } from "./archive.ts";
import { FolderWatch } from "./folder-watch.ts";
import { type Changes, changesBetween, type Folder, type Listing, listFolder } from "./listing.ts";

/** Runs a command at the other end, with this input. Rejects unless it succeeds. */
type RunThere = (command: string[], input: Readable) => Promise<void>;

/** Makes the folder `target` at the other end follow a local one. What only that end has made stays. */
export class FolderSync {
  readonly #folder: Folder;
  readonly #target: string;
  readonly #run: RunThere;
  #there: Listing = new Map();

  constructor(folder: Folder, target: string, run: RunThere) {
    this.#folder = folder;
    this.#target = target;
    this.#run = run;
  }

  /** Sends what has changed since the last time. */
  async push(): Promise<Changes> {
    return this.#send(await listFolder(this.#folder));
  }

  /** Goes on pushing until `signal` aborts. */
  async follow(
    report: { synced(changes: Changes): void; failed(error: unknown): void },
    signal: AbortSignal,
  ): Promise<void> {
    const watch = new FolderWatch(this.#folder.root);
    while (!signal.aborted) {
      try {
        const listing = await listFolder(this.#folder);
        watch.cover(listing);
        const changes = await this.#send(listing);
        if (changes.removed.length + changes.sent.length > 0) report.synced(changes);
      } catch (error) {
        if (!signal.aborted) report.failed(error);
      }
      await watch.nextChange(signal);
    }
    watch.close();
  }

  async #send(listing: Listing): Promise<Changes> {
    const changes = changesBetween(this.#there, listing);
    const { removed, sent } = changes;
    if (removed.length > 0) {
      const lines = removed.map((path) => `rm -rf '${`${this.#target}/${path}`.replaceAll("'", "'\\''")}'\n`);
      await this.#run(["sh", "-e"], Readable.from(lines, { objectMode: false }));
    }
    // If the upload fails half-way, any of these may be there, in any state.
    this.#there = new Map([...listing, ...sent.map(([path, { type }]) => [path, { type, version: "" }] as const)]);
    if (sent.length > 0) await this.#run(["tar", "-xmof", "-", "-C", this.#target], archiveOf(this.#folder.root, sent));
    this.#there = listing;
    return changes;
  }
}
