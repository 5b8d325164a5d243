import { resolve } from "node:path";
import { interruption } from "../../interruption.ts";
import { counted, plainJson } from "../../output/plain-text.ts";
import { print, writeOut } from "../../output/print.ts";
import { step, warn } from "../../output/terminal.ts";
import { HarExport, writePrivately } from "../har/export.ts";
import { chosenRecording, type RecordingOptions } from "../recording-choice.ts";
import { reasonLines } from "../replay-text.ts";

interface Options extends RecordingOptions {
  har: string;
}

export async function run(options: Options): Promise<void> {
  const har = new HarExport(chosenRecording(options));
  const text = har.text(plainJson, interruption());
  const file = options.har === "-" ? undefined : resolve(options.har);
  if (file) await step(`Writing ${file}`, () => writePrivately(file, text));
  else for await (const piece of text) if (!(await writeOut(piece))) break;

  const [skipped, incomplete] = [har.skipped.list(), har.incomplete.list()];
  for (const line of [...reasonLines("Skipped", skipped), ...reasonLines("In", incomplete)]) warn(line);
  if (!file) return;
  await print(options, { file, exported: har.exported, skipped, incomplete }, (result) => [
    `Wrote ${counted(result.exported, "request")} to ${result.file}.`,
  ]);
}
