import { readFileSync, renameSync, writeFileSync } from "node:fs";
import * as v from "valibot";

/** A JSON file of the state folder, or nothing if it is missing, damaged or of another version. */
export function readStored<S extends v.GenericSchema>(path: string, schema: S): v.InferOutput<S> | undefined {
  try {
    return v.parse(schema, JSON.parse(readFileSync(path, "utf8")));
  } catch {
    return undefined;
  }
}

/** Readers see the old file or the new one, never half of one. */
export function writeStored(path: string, value: { version: number; [field: string]: unknown }): void {
  const draft = `${path}.${process.pid}`;
  writeFileSync(draft, `${JSON.stringify(value, null, 2)}\n`, { mode: 0o600 });
  renameSync(draft, path);
}
