import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { scratchFolder } from "../support/folders.ts";

export const fixturePath = (name: string) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));

export const fixtureText = (name: string) => readFileSync(fixturePath(name), "utf8");

export const fixtureJson = (name: string) => JSON.parse(fixtureText(name));

/** Returns the path of a copy of a file or folder, for code that may change what it opens. */
export function fixtureCopy(name: string) {
  const copy = join(scratchFolder(), "copy");
  cpSync(fixturePath(name), copy, { recursive: true });
  return copy;
}
