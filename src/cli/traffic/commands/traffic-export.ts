import { resolve } from "node:path";
import { print, writeOut } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { pluralize, terminalSafeJson } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import { HarExport, writeHarFile } from "../har.ts";
import { loadSelectedRequests, type RecordingOptions } from "../recording/selection.ts";
import { reasonLines } from "../replay/text.ts";

interface Options extends RecordingOptions {
  har: string;
}

export async function run(options: Options): Promise<void> {
  const har = new HarExport(loadSelectedRequests(options));
  const text = har.text(terminalSafeJson, interruptSignal());
  const file = options.har === "-" ? undefined : resolve(options.har);
  if (file) await withSpinner(`Writing ${file}`, () => writeHarFile(file, text));
  else for await (const piece of text) if (!(await writeOut(piece))) break;

  const [skipped, incomplete] = [har.skipped.list(), har.incomplete.list()];
  for (const line of [...reasonLines("Skipped", skipped), ...reasonLines("In", incomplete)]) warn(line);
  if (!file) return;
  await print(options, { file, exported: har.exported, skipped, incomplete }, (result) => [
    `Wrote ${pluralize(result.exported, "request")} to ${result.file}.`,
  ]);
}
