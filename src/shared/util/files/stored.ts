import { readFileSync, renameSync, writeFileSync } from "node:fs";
import * as v from "valibot";
import { logIgnored } from "../debug-log.ts";
import { codeOf } from "../errors.ts";

/** Reads a JSON file of the state folder. Returns undefined if it is missing, damaged or of another version. */
export function readStored<S extends v.GenericSchema>(path: string, schema: S): v.InferOutput<S> | undefined {
  try {
    return v.parse(schema, JSON.parse(readFileSync(path, "utf8")));
  } catch (error) {
    // The parser's own message may quote the file, which can hold a secret.
    if (codeOf(error) !== "ENOENT") logIgnored(`reading ${path}`, codeOf(error) ?? "Its content is invalid.");
    return undefined;
  }
}

/** Writes a JSON file atomically, so that a reader sees either the old file or the new one. */
export function writeStored(path: string, value: { version: number; [field: string]: unknown }): void {
  const draft = `${path}.${process.pid}`;
  writeFileSync(draft, `${JSON.stringify(value, null, 2)}\n`, { mode: 0o600 });
  renameSync(draft, path);
}
