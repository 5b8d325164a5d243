// `devtunnel traffic` and its short subcommands. `record` and `replay` each have a file beside this one.

import { resolve } from "node:path";
import { Argument, Option } from "@commander-js/extra-typings";
import { UserError } from "../../../shared/util/errors.ts";
import { quoted } from "../../../shared/util/text.ts";
import { defineCommand, type GlobalOptions } from "../../command.ts";
import { print, writeOut } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { pluralize, terminalSafeJson } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import { HarExport, writeHarFile } from "../har.ts";
import { escapeInvisible } from "../inspector/cells.ts";
import { inspectRecording } from "../inspector/inspector.ts";
import { messageLines, requestSummary } from "../inspector/request-text.ts";
import { reasonLines } from "../recording/reasons.ts";
import { loadRecording } from "../recording/recording.ts";
import { loadSelectedRequests, recordingFolderToRead, SELECTION_FLAGS } from "../recording/selection.ts";
import { command as recordCommand } from "./traffic-record.ts";
import { replayCommand } from "./traffic-replay.ts";

const inspectCommand = defineCommand({
  description: "Browse a recording, or print one of its requests",
  arguments: [new Argument("[id]", "the request to print")],
  flags: [new Option("-f, --follow", "keep showing new requests as they are recorded"), SELECTION_FLAGS],
  examples: [
    "devtunnel traffic inspect # press ? for the keys",
    "devtunnel traffic inspect --filter status:5xx | less # in a pipe, it prints a table",
  ],
  async run(options) {
    const { id, follow, filter, output } = options;
    const folder = recordingFolderToRead(options.outDir);
    if (id !== undefined) return printRequest(folder, id, options);
    await inspectRecording({ folder, follow, filter, output, signal: follow ? interruptSignal() : undefined });
  },
});

const exportCommand = defineCommand({
  description: "Write a recording as HAR 1.2, for browsers and other tools",
  flags: [
    new Option("--har <file>", "the file to write, or - for standard output").makeOptionMandatory(),
    SELECTION_FLAGS,
  ],
  examples: ["devtunnel traffic export --har traffic.har"],
  async run(options) {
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
  },
});

export const command = defineCommand({
  description: "Record requests, then inspect, replay or export them",
  subcommands: { record: recordCommand, inspect: inspectCommand, replay: replayCommand, export: exportCommand },
});

async function printRequest(folder: string, id: string, options: GlobalOptions): Promise<void> {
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
