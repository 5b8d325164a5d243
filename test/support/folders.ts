import { mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { atFileEnd } from "./file-end.ts";

/** Creates a temporary folder with these files. It is removed after the test file's last test. */
export function scratchFolder(files = {}) {
  const folder = realpathSync.native(mkdtempSync(join(tmpdir(), "dt-")));
  atFileEnd(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  writeFiles(folder, files);
  return folder;
}

/** Writes the files. An object is written as JSON, which is also YAML. A file that starts with `#!` is executable. */
export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    const bytes = typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(content, null, 2);
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), bytes, { mode: bytes.indexOf("#!") === 0 ? 0o755 : 0o644 });
  }
}
