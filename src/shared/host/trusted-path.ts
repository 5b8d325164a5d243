import { lstatSync, readlinkSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { UserError } from "../util/errors.ts";

const MAX_LINKS = 16;

/**
 * Resolves the symbolic links in `path`. It refuses a path through a folder that anyone but root can write to, because
 * that user could redirect the root helper's write to another file.
 */
export function trustedPath(path: string, links = 0): string {
  if (process.platform === "win32" || path === dirname(path)) return path;
  if (links > MAX_LINKS) throw new UserError(`${path} is behind too many links.`);
  const folder = trustedPath(dirname(path), links);
  assertOnlyRootCanWrite(folder);
  const entry = join(folder, basename(path));
  const isLink = lstatSync(entry, { throwIfNoEntry: false })?.isSymbolicLink();
  return isLink ? trustedPath(resolve(folder, readlinkSync(entry)), links + 1) : entry;
}

export function assertOnlyRootCanWrite(folder: string): void {
  const stats = lstatSync(folder);
  const othersWrite = stats.mode & (stats.gid === 0 ? 0o002 : 0o022);
  if (!stats.isDirectory() || stats.uid !== 0 || othersWrite) {
    throw new UserError(`The root helper does not write through ${folder}, which is not a folder of root's alone.`);
  }
}
