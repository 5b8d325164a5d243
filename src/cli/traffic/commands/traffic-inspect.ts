import { UserError } from "../../../shared/util/errors.ts";
import { quoted } from "../../../shared/util/text.ts";
import { print } from "../../output/print.ts";
import { interruptSignal } from "../../process.ts";
import { escapeInvisible } from "../inspector/cells.ts";
import { inspectRecording } from "../inspector/inspector.ts";
import { messageLines, requestSummary } from "../inspector/request-text.ts";
import { loadRecording } from "../recording/recording.ts";
import { type RecordingOptions, recordingFolderToRead } from "../recording/selection.ts";

interface Options extends RecordingOptions {
  id?: string;
  follow?: boolean;
}

export async function run(options: Options): Promise<void> {
  const { id, follow, filter, output } = options;
  const folder = recordingFolderToRead(options.outDir);
  if (id !== undefined) return printOne(folder, id, options);
  await inspectRecording({ folder, follow, filter, output, signal: follow ? interruptSignal() : undefined });
}

async function printOne(folder: string, id: string, options: Options): Promise<void> {
  const entry = loadRecording(folder).entries.find((each) => each.id === id);
  if (!entry) {
    throw new UserError(`The recording in ${folder} has no request with the id ${quoted(id)}.`, {
      hint: "`devtunnel traffic inspect | cat` lists the ids.",
    });
  }
  const sides = await Promise.all([messageLines(folder, entry, "request"), messageLines(folder, entry, "response")]);
  const texts = sides.map((lines) =>
    lines.map((spans) => escapeInvisible(spans.map(({ text }) => text).join(""))).join("\n"),
  );
  const sections = [escapeInvisible(requestSummary(entry)), ...texts.map((text) => text.trimEnd())];
  await print(options, entry, () => [sections.join("\n\n")]);
}
