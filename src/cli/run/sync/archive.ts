import { constants } from "node:fs";
import { open, readlink } from "node:fs/promises";
import { join } from "node:path";
import { Readable } from "node:stream";
import { pack } from "tar-stream";
import { type FolderChanges, isGone, type ListingEntry } from "../in-cluster/folder-listing.ts";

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
