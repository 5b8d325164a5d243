// Lists the local files that `run --sync` uploads, and compares two such listings.
import { existsSync, lstatSync, readFileSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { dirname, join, relative, sep } from "node:path";
import ignore, { type Ignore } from "ignore";
import { codeOf, messageOf, UserError } from "../../../shared/util/errors.ts";

export interface ListingEntry {
  type: "file" | "directory" | "symlink";
  /** A stamp that changes whenever the entry may have changed. */
  version: string;
}

/** Entries by their `/`-separated path relative to the folder. A folder is listed before its contents. */
export type FolderListing = Map<string, ListingEntry>;

interface Limits {
  entries: number;
  fileBytes: number;
  totalBytes: number;
}

export const SYNC_LIMITS: Limits = { entries: 20_000, fileBytes: 100 << 20, totalBytes: 500 << 20 };

export interface LocalFolder {
  root: string;
  /** Relative paths to leave out of the listing. */
  skipped: string[];
}

/** Lists everything except `.git` and what Git ignores. Symbolic links are listed as links, and never followed. */
export async function listFolder({ root, skipped }: LocalFolder, limits = SYNC_LIMITS): Promise<FolderListing> {
  const listing: FolderListing = new Map();
  let bytes = 0;
  const tooMuch = (what: string): UserError =>
    new UserError(`Cannot sync ${root}: ${what}.`, { hint: "Name what the pod can do without in .gitignore." });

  async function visit(prefix: string, rules: IgnoreRules): Promise<void> {
    const names = await readdir(join(root, prefix)).catch((error) =>
      prefix && isGone(error) ? [] : Promise.reject(error),
    );
    for (const name of names) {
      const [path, local] = [prefix + name, join(root, prefix, name)];
      const stats = name === ".git" || skipped.includes(path) ? undefined : lstatSync(local, { throwIfNoEntry: false });
      if (!stats || rules.ignores(local, stats.isDirectory())) continue;
      const version = `${stats.ino} ${stats.size} ${stats.mtimeMs} ${stats.ctimeMs}`;
      if (stats.isDirectory()) listing.set(path, { type: "directory", version: `${stats.ino} ${stats.birthtimeMs}` });
      else if (stats.isSymbolicLink()) listing.set(path, { type: "symlink", version });
      else if (stats.isFile()) {
        listing.set(path, { type: "file", version });
        bytes += stats.size;
        if (stats.size > limits.fileBytes) throw tooMuch(`${path} is larger than ${limits.fileBytes >> 20} MiB`);
        if (bytes > limits.totalBytes) throw tooMuch(`it holds more than ${limits.totalBytes >> 20} MiB`);
      }
      if (listing.size > limits.entries) throw tooMuch(`it holds more than ${limits.entries} files and folders`);
      if (stats.isDirectory()) await visit(`${path}/`, rules.inside(local));
    }
  }

  try {
    await visit("", IgnoreRules.at(root));
    return listing;
  } catch (cause) {
    if (cause instanceof UserError) throw cause;
    throw new UserError(`Cannot sync ${root}: ${messageOf(cause)}`, { cause });
  }
}

/** Whether the error says only that a file has gone since it was listed. */
export function isGone(error: unknown): boolean {
  return codeOf(error) === "ENOENT" || codeOf(error) === "ENOTDIR";
}

export interface FolderChanges {
  /** The paths to remove, each with all its contents. They are removed before anything is sent. */
  removed: string[];
  sent: [path: string, entry: ListingEntry][];
}

export function changesBetween(before: FolderListing, after: FolderListing): FolderChanges {
  const isRemoved = (path: string): boolean => before.has(path) && before.get(path)?.type !== after.get(path)?.type;
  const parentOf = (path: string): string => path.slice(0, Math.max(0, path.lastIndexOf("/")));
  return {
    removed: [...before.keys()].filter((path) => isRemoved(path) && !isRemoved(parentOf(path))),
    sent: [...after].filter(([path, entry]) => isRemoved(path) || before.get(path)?.version !== entry.version),
  };
}

interface Layer {
  /** The folder that the ignore file's patterns are relative to. */
  base: string;
  patterns: Ignore;
}

/**
 * The ignore files that apply in one folder. As in Git, the nearest file with a pattern that matches a path decides.
 */
class IgnoreRules {
  /** One layer for each ignore file, the nearest first. */
  readonly #layers: Layer[];

  private constructor(layers: Layer[]) {
    this.#layers = layers;
  }

  /**
   * Returns the rules for the folder that the user named. If its repository ignores the folder itself, as is common for
   * `dist`, only the ignore files inside the folder apply.
   */
  static at(root: string): IgnoreRules {
    const chain = [root];
    for (let top = root; !existsSync(join(top, ".git")); top = dirname(top)) {
      if (dirname(top) === top) return new IgnoreRules([]).inside(root);
      chain.unshift(dirname(top));
    }
    const [repository = root, ...below] = chain;
    let rules = new IgnoreRules(layerOf(repository, ".git/info/exclude")).inside(repository);
    for (const folder of below) {
      if (rules.ignores(folder, true)) return new IgnoreRules([]).inside(root);
      rules = rules.inside(folder);
    }
    return rules;
  }

  ignores(path: string, isFolder: boolean): boolean {
    for (const layer of this.#layers) {
      const { ignored, unignored } = layer.patterns.test(pathIn(layer, path, isFolder));
      if (ignored || unignored) return ignored;
    }
    return false;
  }

  /** Returns the rules for the contents of `folder`, which must not itself be ignored. */
  inside(folder: string): IgnoreRules {
    // A nearer file may have re-included this folder with `!`. An outer file that ignores the folder must then stop
    // ignoring its contents, so it gets the same exception.
    const outer = this.#layers.map((layer) => {
      const path = pathIn(layer, folder, true);
      if (layer.base === folder || !layer.patterns.ignores(path)) return layer;
      return {
        ...layer,
        patterns: patterns()
          .add(layer.patterns)
          .add(`!/${path.replace(/[\\*?[\]]/g, "\\$&")}`),
      };
    });
    return new IgnoreRules([...layerOf(folder, ".gitignore"), ...outer]);
  }
}

function patterns(): Ignore {
  return ignore({ ignoreCase: false, allowRelativePaths: true });
}

function layerOf(base: string, file: string): Layer[] {
  const path = join(base, file);
  return existsSync(path) ? [{ base, patterns: patterns().add(readFileSync(path, "utf8")) }] : [];
}

function pathIn({ base }: Layer, path: string, isFolder: boolean): string {
  return relative(base, path).replaceAll(sep, "/") + (isFolder ? "/" : "");
}
