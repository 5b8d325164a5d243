import { Host } from "hosts-etc";
import { inLoopbackRange } from "../protocol/helper/addresses.ts";
import type { HostLine } from "../protocol/helper/api.ts";

// Edits devtunnel's block in the text of a hosts file. The text is read as Latin-1, one character for each byte, so
// that the rest of the file survives in any encoding.

const BEGIN = new Host("", "", { region: "devtunnel" }).makeRegionLine();
/** Used when the file did not end in a line break and we added one. It tells us to remove that line break again. */
const BEGIN_AFTER_BREAK = `${BEGIN} (and the line break before it)`;
const END = "# end region";
const BOM = "\xef\xbb\xbf";

/** The text of the file before and after our block. */
interface Surroundings {
  before: string;
  after: string;
}

export function hasBlock(text: string): boolean {
  return withBlock(text, []).text !== text;
}

/**
 * Replaces our block, or removes it when no line is left. Names that the rest of the file already has are left out, and
 * returned as `taken`.
 */
export function withBlock(text: string, lines: readonly HostLine[]): { text: string; taken: string[] } {
  const bom = text.startsWith(BOM) ? BOM : "";
  const { before, after } = cutBlock(text.slice(bom.length));
  const theirs = namesIn(before + after);
  const taken = lines.flatMap(({ names }) => names.filter((name) => theirs.has(name)));
  const rows = lines.flatMap(({ address, names }) => {
    const free = names.filter((name) => !theirs.has(name));
    return free.length > 0 ? new Host(free.join(" "), address).makeHostLine() : [];
  });
  if (rows.length === 0) return { text: bom + before + after, taken };

  const newline = /\r?\n/.exec(before + after)?.[0] ?? "\n";
  const begin = before === "" || before.endsWith("\n") ? BEGIN : newline + BEGIN_AFTER_BREAK;
  return { text: bom + before + [begin, ...rows, END, ""].join(newline) + after, taken };
}

/**
 * Removes our block. Only lines with our addresses count as ours, so lines that somebody typed into the block are kept,
 * and a missing end marker loses nothing.
 */
function cutBlock(text: string): Surroundings {
  let before = "";
  let after = "";
  let addedBreak = "";
  let position: "before" | "inside" | "end" | "after" = "before";
  for (const line of text.split(/(?<=\n)/)) {
    const content = line.trim();
    if (content === BEGIN || content === BEGIN_AFTER_BREAK) {
      if (position === "before" && content === BEGIN_AFTER_BREAK) addedBreak = /\r?\n$/.exec(line)?.[0] ?? "";
      position = "inside";
    } else if (position === "before") {
      before += line;
    } else if (position === "inside" && content === END) {
      position = "end";
    } else if (!isOurs(line, position)) {
      after += line;
      if (position === "end" || content.startsWith("# region ")) position = "after";
    }
  }
  if (after === "" && before.endsWith(addedBreak)) before = before.slice(0, before.length - addedBreak.length);
  return { before, after };
}

function isOurs(line: string, position: "inside" | "end" | "after"): boolean {
  // Spaces right after the block are padding from a write in position that was interrupted.
  if (position === "end") return /^ +$/.test(line);
  return position === "inside" && inLoopbackRange(line.trim().split(/\s/, 1)[0] ?? "");
}

function namesIn(text: string): Set<string> {
  const names = text.split(/[\r\n]/).flatMap((line) => line.replace(/#.*/, "").trim().split(/\s+/).slice(1));
  return new Set(names.map((name) => name.toLowerCase().replace(/\.$/, "")));
}
