import type { Key } from "node:readline";
import type { RecordedSide } from "../recording/message.ts";

// What the inspector shows, and how keys change that.

export interface InspectorState {
  focus: "list" | RecordedSide;
  /** The panes take the list's room. */
  zoomed: boolean;
  help: boolean;
  /** The newest request is kept selected. */
  follow: boolean;
  filter: string;
  /** While the filter is being typed: what it was before. */
  editing: string | undefined;
  /** The selected row, as a line of the index. */
  line: number;
  scroll: Record<RecordedSide, number>;
}

/** What keys move within. */
interface Bounds {
  position: number;
  rows: number;
  lineAt(position: number): number | undefined;
  listHeight: number;
  paneHeight: number;
  paneRows: Record<RecordedSide, number>;
}

export const KEY_HELP = [
  ["↑ ↓  k j", "move, or scroll a pane"],
  ["PgUp PgDn  b Space", "a page; Ctrl-U and Ctrl-D half a page"],
  ["Home End  g G", "first and last"],
  ["Tab  ← →  h l", "list, request, response"],
  ["Enter", "enlarge the panes, and back"],
  ["n p", "next and previous request, from any pane"],
  ["/", "filter: text, status:5xx, method:post, service:NAME,"],
  ["", "port:, key:, grpc:, by:, id:; a leading - excludes"],
  ["f", "follow new requests"],
  ["Esc", "back to the list, then clear the filter"],
  ["q  Ctrl-C", "quit"],
] as const;

const FOCUS_ORDER = ["list", "request", "response"] as const;

export function initialState({ follow = false, filter = "" }): InspectorState {
  const scroll = { request: 0, response: 0 };
  return { focus: "list", zoomed: false, help: false, follow, filter, editing: undefined, line: 0, scroll };
}

export function applyKey(view: InspectorState, key: Key, extent: Bounds): InspectorState | "quit" | "suspend" {
  const name = nameOf(key);
  if (name === "ctrl-c") return "quit";
  if (name === "ctrl-z") return "suspend";
  if (view.editing !== undefined) return editFilter(view, name, view.editing);
  if (view.help) return { ...view, help: false };
  switch (name) {
    case "q":
      return "quit";
    case "?":
      return { ...view, help: true };
    case "/":
      return { ...view, editing: view.filter, focus: "list", zoomed: false };
    case "f":
      return { ...view, follow: !view.follow, line: extent.lineAt(extent.position) ?? 0 };
    case "escape":
      return view.focus === "list" ? { ...view, filter: "" } : { ...view, focus: "list", zoomed: false };
    case "return":
    case "enter":
      if (view.zoomed) return { ...view, focus: "list", zoomed: false };
      return { ...select(view, 0, extent), zoomed: true, focus: view.focus === "list" ? "response" : view.focus };
    case "tab":
    case "right":
    case "l":
      return moveFocus(view, 1, extent);
    case "shift-tab":
    case "left":
    case "h":
      return moveFocus(view, -1, extent);
    case "n":
    case "p":
      return select(view, name === "n" ? 1 : -1, extent);
    default:
      return move(view, name, extent);
  }
}

/** The character that was typed, or else the key's name. */
function nameOf({ sequence = "", name = "", ctrl, shift }: Key): string {
  if (/^\P{Cc}$/u.test(sequence)) return sequence;
  if (ctrl) return `ctrl-${name}`;
  if (name === "tab" && shift) return "shift-tab";
  return name.length > 1 ? name : "";
}

function editFilter(view: InspectorState, name: string, before: string): InspectorState {
  if (name === "return" || name === "enter") return { ...view, editing: undefined };
  if (name === "escape") return { ...view, editing: undefined, filter: before };
  if (name === "backspace") return { ...view, filter: view.filter.replace(/.$/u, "") };
  if (name === "ctrl-w") return { ...view, filter: view.filter.replace(/\S*\s*$/, "") };
  if (name === "ctrl-u") return { ...view, filter: "" };
  return [...name].length === 1 ? { ...view, filter: view.filter + name } : view;
}

/** Going into a pane stops following, or the request would change while it is being read. */
function moveFocus(view: InspectorState, by: number, extent: Bounds): InspectorState {
  const foci = view.zoomed ? FOCUS_ORDER.slice(1) : FOCUS_ORDER;
  return { ...select(view, 0, extent), focus: foci.at((foci.indexOf(view.focus) + by) % foci.length) ?? "list" };
}

function select(view: InspectorState, by: number, { position, rows, lineAt }: Bounds): InspectorState {
  const line = lineAt(clamp(position + by, rows - 1));
  return line === undefined ? view : { ...view, follow: false, line };
}

function move(view: InspectorState, name: string, extent: Bounds): InspectorState {
  const { focus, scroll } = view;
  const by = distance(name, Math.max(1, focus === "list" ? extent.listHeight : extent.paneHeight));
  if (by === undefined) return view;
  if (focus === "list") return view.follow && by > 0 ? view : select(view, by, extent);
  const last = extent.paneRows[focus] - extent.paneHeight;
  return { ...view, scroll: { ...scroll, [focus]: clamp(clamp(scroll[focus], last) + by, last) } };
}

function distance(name: string, page: number): number | undefined {
  const steps: [back: string[], forth: string[], rows: number][] = [
    [["up", "k", "ctrl-p"], ["down", "j", "ctrl-n"], 1],
    [["ctrl-u"], ["ctrl-d"], Math.ceil(page / 2)],
    [["pageup", "b", "ctrl-b"], ["pagedown", " ", "ctrl-f"], page],
    [["home", "g"], ["end", "G"], Number.POSITIVE_INFINITY],
  ];
  for (const [back, forth, rows] of steps) {
    if (back.includes(name)) return -rows;
    if (forth.includes(name)) return rows;
  }
  return undefined;
}

export function clamp(value: number, most: number): number {
  return Math.max(0, Math.min(value, most));
}
