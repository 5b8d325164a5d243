// Writes a container's files into a folder on this machine.
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { UserError } from "../../../shared/util/errors.ts";
import { writeFailure } from "../../../shared/util/files/text-file.ts";
import type { Variables } from "./variables.ts";
import { type ContainerFiles, isWithin } from "./volumes.ts";

/** The variable that tells a process which local folder stands for the container's `/`. */
export const FILES_VARIABLE = "DEVTUNNEL_FILES";

/** This file marks a folder as one that devtunnel may replace, and keeps the secrets in it out of Git. */
const MARKER = {
  name: ".gitignore",
  text: "# Written by devtunnel (version 1), which replaces this whole folder.\n*\n",
};

/**
 * Replaces the contents of `root` with these files, readable only by this user. The folder must be new, empty, or
 * written by an earlier call. Nothing can be written outside it: paths with `..` are refused, and no symbolic link is
 * created or kept.
 */
export function writeFileTree(root: string, files: ContainerFiles): void {
  const entries = [...files].map(([path, file]) => ({ target: localPath(root, path), file }));
  try {
    emptyFolder(root);
    writeFileSync(join(root, MARKER.name), MARKER.text, { mode: 0o600, flag: "wx" });
    for (const { target, file } of entries) {
      mkdirSync(file === "folder" ? target : dirname(target), { recursive: true, mode: 0o700 });
      if (file !== "folder") writeFileSync(target, file.data, { mode: ownersMode(file.mode), flag: "wx" });
    }
  } catch (cause) {
    throw writeFailure(`the workload's files to ${root}`, cause);
  }
}

function ownersMode(mode: number): number {
  return (mode & 0o700) | 0o400;
}

/** Maps a path in the container to its path under `root`. Throws for a name that is unsafe on this platform. */
export function localPath(root: string, path: string, platform = process.platform): string {
  const parts = path.split("/").filter(Boolean);
  const unsafe = platform === "win32" ? /[\0\\:]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i : /\0|^\.\.$/;
  if (parts.some((part) => unsafe.test(part))) {
    throw new UserError(`The workload's file ${JSON.stringify(path)} cannot be written on this machine.`);
  }
  return resolve(root, ...parts);
}

/** Returns the names of the variables whose whole value is the path of a copied file, or of a folder inside a mount. */
export function pathVariables(variables: Variables, files: ContainerFiles): string[] {
  const paths = [...files.keys()];
  const isCopied = (path: string): boolean =>
    paths.some((each) => isWithin(path, each)) && paths.some((each) => isWithin(each, path));
  return [...variables]
    .filter(([, value]) => isCopied(value.toString().replace(/(?<=.)\/$/, "")))
    .map(([name]) => name);
}

function emptyFolder(root: string): void {
  mkdirSync(root, { recursive: true, mode: 0o700 });
  const marker = join(root, MARKER.name);
  if (readdirSync(root).length > 0 && !(existsSync(marker) && readFileSync(marker, "utf8") === MARKER.text)) {
    throw new UserError(`${root} holds files that devtunnel did not write.`, { hint: "Name a new or empty folder." });
  }
  chmodSync(root, 0o700);
  for (const name of readdirSync(root)) rmSync(join(root, name), { recursive: true });
}
