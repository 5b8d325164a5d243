import type { GlobalOptions } from "../../options.ts";
import { parseFilter } from "../recording/filter.ts";
import { noRecording } from "../recording/recording.ts";
import { browse } from "./browse.ts";
import { Listing } from "./listing.ts";
import { followRequests, printRequests } from "./plain-table.ts";
import { hasScreen } from "./screen.ts";
import { firstView } from "./view.ts";

interface Inspection {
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
export async function inspect({ folder, follow, signal, filter, output = "text" }: Inspection): Promise<void> {
  if (output !== "text" || !hasScreen()) {
    const wanted = parseFilter(filter);
    return follow ? followRequests(folder, wanted, output, signal) : printRequests(folder, wanted, output);
  }
  const listing = new Listing(folder);
  try {
    listing.refresh();
    if (!listing.exists && !follow) throw noRecording(folder);
    await browse(listing, firstView({ follow, filter }), signal);
  } finally {
    listing.close();
  }
}
