import type { GlobalOptions } from "../../command.ts";
import { parseEntryFilter } from "../recording/selection.ts";
import { noRecordingError } from "../recording/recording.ts";
import { runInteractive } from "./interactive.ts";
import { RequestList } from "./request-list.ts";
import { followRequests, printRequests } from "./inspector.ts";
import { isInteractiveTerminal } from "./screen.ts";
import { initialState } from "./state.ts";

interface InspectOptions {
  folder: string;
  /** Keeps up with a recording that is being made, and waits for one that has not begun. */
  follow?: boolean | undefined;
  signal?: AbortSignal | undefined;
  filter?: string | undefined;
  output?: GlobalOptions["output"];
}

/**
 * Shows a recording: interactively on a terminal, as a table elsewhere. It returns when the user quits or `signal`
 * aborts, and neither is an error. Meanwhile Ctrl-C is a key that quits, and nothing else may write to the terminal.
 */
export async function inspectRecording({
  folder,
  follow,
  signal,
  filter,
  output = "text",
}: InspectOptions): Promise<void> {
  if (output !== "text" || !isInteractiveTerminal()) {
    const wanted = parseEntryFilter(filter);
    return follow ? followRequests(folder, wanted, output, signal) : printRequests(folder, wanted, output);
  }
  const listing = new RequestList(folder);
  try {
    listing.refresh();
    if (!listing.exists && !follow) throw noRecordingError(folder);
    await runInteractive(listing, initialState({ follow, filter }), signal);
  } finally {
    listing.close();
  }
}
