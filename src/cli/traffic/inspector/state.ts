import type { Key } from "node:readline";
import type { RecordedSide } from "../recording/message.ts";

// The inspector's state, and how each key changes it. Nothing here does I/O.

export interface InspectorState {
  focus: "list" | RecordedSide;
  /** Whether the panes fill the screen and hide the list. */
  zoomed: boolean;
  help: boolean;
  /** Whether the selection follows the newest request. */
  follow: boolean;
  filter: string;
  /** While the filter is being edited, this is the previous filter, which Esc restores. */
  editing: string | undefined;
  /** The selected row's line number in the index. */
  line: number;
  scroll: Record<RecordedSide, number>;
}

/** The current sizes of the list and the panes, which limit how far a key moves. */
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

export function applyKey(state: InspectorState, key: Key, bounds: Bounds): InspectorState | "quit" | "suspend" {
  const name = nameOf(key);
  if (name === "ctrl-c") return "quit";
  if (name === "ctrl-z") return "suspend";
  if (state.editing !== undefined) return editFilter(state, name, state.editing);
  if (state.help) return { ...state, help: false };
  switch (name) {
    case "q":
      return "quit";
    case "?":
      return { ...state, help: true };
    case "/":
      return { ...state, editing: state.filter, focus: "list", zoomed: false };
    case "f":
      return { ...state, follow: !state.follow, line: bounds.lineAt(bounds.position) ?? 0 };
    case "escape":
      return state.focus === "list" ? { ...state, filter: "" } : { ...state, focus: "list", zoomed: false };
    case "return":
    case "enter":
      if (state.zoomed) return { ...state, focus: "list", zoomed: false };
      return { ...select(state, 0, bounds), zoomed: true, focus: state.focus === "list" ? "response" : state.focus };
    case "tab":
    case "right":
    case "l":
      return moveFocus(state, 1, bounds);
    case "shift-tab":
    case "left":
    case "h":
      return moveFocus(state, -1, bounds);
    case "n":
    case "p":
      return select(state, name === "n" ? 1 : -1, bounds);
    default:
      return move(state, name, bounds);
  }
}

/** Returns the character that was typed, or else the key's name. */
function nameOf({ sequence = "", name = "", ctrl, shift }: Key): string {
  if (/^\P{Cc}$/u.test(sequence)) return sequence;
  if (ctrl) return `ctrl-${name}`;
  if (name === "tab" && shift) return "shift-tab";
  return name.length > 1 ? name : "";
}

function editFilter(state: InspectorState, name: string, before: string): InspectorState {
  if (name === "return" || name === "enter") return { ...state, editing: undefined };
  if (name === "escape") return { ...state, editing: undefined, filter: before };
  if (name === "backspace") return { ...state, filter: state.filter.replace(/.$/u, "") };
  if (name === "ctrl-w") return { ...state, filter: state.filter.replace(/\S*\s*$/, "") };
  if (name === "ctrl-u") return { ...state, filter: "" };
  return [...name].length === 1 ? { ...state, filter: state.filter + name } : state;
}

/** Moving into a pane stops following, or the request would change while the user reads it. */
function moveFocus(state: InspectorState, by: number, bounds: Bounds): InspectorState {
  const foci = state.zoomed ? FOCUS_ORDER.slice(1) : FOCUS_ORDER;
  return { ...select(state, 0, bounds), focus: foci.at((foci.indexOf(state.focus) + by) % foci.length) ?? "list" };
}

function select(state: InspectorState, by: number, { position, rows, lineAt }: Bounds): InspectorState {
  const line = lineAt(clamp(position + by, rows - 1));
  return line === undefined ? state : { ...state, follow: false, line };
}

function move(state: InspectorState, name: string, bounds: Bounds): InspectorState {
  const { focus, scroll } = state;
  const by = distance(name, Math.max(1, focus === "list" ? bounds.listHeight : bounds.paneHeight));
  if (by === undefined) return state;
  if (focus === "list") return state.follow && by > 0 ? state : select(state, by, bounds);
  const last = bounds.paneRows[focus] - bounds.paneHeight;
  return { ...state, scroll: { ...scroll, [focus]: clamp(clamp(scroll[focus], last) + by, last) } };
}

function distance(name: string, page: number): number | undefined {
  const steps: [back: string[], forward: string[], rows: number][] = [
    [["up", "k", "ctrl-p"], ["down", "j", "ctrl-n"], 1],
    [["ctrl-u"], ["ctrl-d"], Math.ceil(page / 2)],
    [["pageup", "b", "ctrl-b"], ["pagedown", " ", "ctrl-f"], page],
    [["home", "g"], ["end", "G"], Number.POSITIVE_INFINITY],
  ];
  for (const [back, forward, rows] of steps) {
    if (back.includes(name)) return -rows;
    if (forward.includes(name)) return rows;
  }
  return undefined;
}

export function clamp(value: number, max: number): number {
  return Math.max(0, Math.min(value, max));
}
