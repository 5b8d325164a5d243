import { Host } from "hosts-etc";
import { inLoopbackRange } from "../protocol/helper/addresses.ts";
import type { HostLine } from "../protocol/helper/api.ts";

// The text here has one character for each byte of the file, so that any encoding survives.

const BEGIN = new Host("", "", { region: "devtunnel" }).makeRegionLine();
/** Begins a block that had to end the file's last line first. */
const BEGIN_AFTER_BREAK = `${BEGIN} (and the line break before it)`;
const END = "# end region";
const BOM = "\xef\xbb\xbf";

/** The file without our block, cut where the block was. */
interface Surroundings {
  before: string;
  after: string;
}

export function hasBlock(text: string): boolean {
  return withBlock(text, []).text !== text;
}

/** Replaces our block, or removes it when no line is left. Names that the rest of the file has are `taken`. */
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

/** Only lines with our addresses are ours: what someone typed into the block stays, and its end may be missing. */
function cutBlock(text: string): Surroundings {
  let before = "";
  let after = "";
  let addedBreak = "";
  let place: "before" | "inside" | "end" | "after" = "before";
  for (const line of text.split(/(?<=\n)/)) {
    const content = line.trim();
    if (content === BEGIN || content === BEGIN_AFTER_BREAK) {
      if (place === "before" && content === BEGIN_AFTER_BREAK) addedBreak = /\r?\n$/.exec(line)?.[0] ?? "";
      place = "inside";
    } else if (place === "before") {
      before += line;
    } else if (place === "inside" && content === END) {
      place = "end";
    } else if (!isOurs(line, place)) {
      after += line;
      if (place === "end" || content.startsWith("# region ")) place = "after";
    }
  }
  if (after === "" && before.endsWith(addedBreak)) before = before.slice(0, before.length - addedBreak.length);
  return { before, after };
}

function isOurs(line: string, place: "inside" | "end" | "after"): boolean {
  // Spaces right after the block are the padding of a write in place that was cut short.
  if (place === "end") return /^ +$/.test(line);
  return place === "inside" && inLoopbackRange(line.trim().split(/\s/, 1)[0] ?? "");
}

function namesIn(text: string): Set<string> {
  const names = text.split(/[\r\n]/).flatMap((line) => line.replace(/#.*/, "").trim().split(/\s+/).slice(1));
  return new Set(names.map((name) => name.toLowerCase().replace(/\.$/, "")));
}
