import { UserError } from "../../shared/util/errors.ts";
import { quoted } from "../../shared/util/quoted.ts";
import type { GlobalOptions } from "../command.ts";
import { warn } from "../output/terminal.ts";
import { parseEntryFilter } from "./recording/selection.ts";
import { recordingFolderToRead } from "./recording/location.ts";
import { loadRecording, type Recording } from "./recording/recording.ts";

export interface RecordingOptions extends GlobalOptions {
  outDir?: string;
  filter?: string;
}

/** The requests that the flags choose, of which there is at least one. It warns of what the recording lacks. */
export function loadSelectedRequests({ outDir, filter }: RecordingOptions): Recording {
  const recording = loadRecording(recordingFolderToRead(outDir));
  for (const warning of recording.warnings) warn(warning);
  if (recording.entries.length === 0) {
    throw new UserError(`The recording in ${recording.folder} holds no requests.`, {
      hint: "Only requests with your key are recorded, unless `traffic record` is given --all or a matcher.",
    });
  }
  const entries = recording.entries.filter(parseEntryFilter(filter));
  if (entries.length > 0) return { ...recording, entries };
  throw new UserError(`No recorded request matches --filter ${quoted(filter ?? "")}.`, {
    hint: "`devtunnel traffic inspect` shows them all.",
  });
}
