import { randomBytes } from "node:crypto";
import { open, rename, rm, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { DamagedRecordingError } from "../../../shared/protocol/traffic/recording/own-file.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { writeFailure } from "../../../shared/util/files/write-failure.ts";
import { VERSION } from "../../../shared/util/package.ts";
import { RequestsByReason } from "../recording/reasons.ts";
import type { Recording } from "../recording/recording.ts";
import { harEntry } from "../har.ts";

/** A recording as HAR 1.2, an entry at a time. */
export class HarExport {
  exported = 0;
  readonly skipped = new RequestsByReason();
  readonly incomplete = new RequestsByReason();
  readonly #recording: Recording;

  constructor(recording: Recording) {
    this.#recording = recording;
  }

  async *text(stringify: (value: unknown) => string, signal?: AbortSignal): AsyncGenerator<string> {
    const { folder, entries, warnings } = this.#recording;
    const comment = warnings.length > 0 ? `"comment":${stringify(warnings.join(" "))},` : "";
    yield `{"log":{"version":"1.2","creator":${stringify({ name: "devtunnel", version: VERSION })},${comment}"entries":[`;
    for (const entry of entries) {
      signal?.throwIfAborted();
      try {
        const { har, omissions: flaws } = await harEntry(folder, entry);
        for (const flaw of new Set(flaws)) this.incomplete.add(flaw, entry.id);
        yield `${this.exported++ > 0 ? "," : ""}\n${stringify(har)}`;
      } catch (error) {
        if (!(error instanceof DamagedRecordingError)) throw error;
        this.skipped.add(error.message, entry.id);
      }
    }
    const [first] = this.skipped.list();
    if (this.exported === 0 && first) throw new UserError(`No request could be exported: ${first.reason}.`);
    yield "\n]}}\n";
  }
}

/** A new file that only its owner may read takes the place of `path` once it is whole. */
export async function writeHarFile(path: string, text: AsyncIterable<string>): Promise<void> {
  // Renaming over a device such as /dev/null would replace it.
  if ((await stat(path).catch(() => undefined))?.isFile() === false) {
    throw new UserError(`${path} is not a regular file.`, { hint: "Name a file, or - for standard output." });
  }
  const draft = join(dirname(path), `.${basename(path)}.${randomBytes(4).toString("hex")}`);
  try {
    await pipeline(text, (await open(draft, "wx", 0o600)).createWriteStream());
    await rename(draft, path);
  } catch (cause) {
    await rm(draft, { force: true }).catch(() => {});
    throw writeFailure(path, cause);
  }
}
