import { pluralize } from "../../output/text.ts";
import type { RecordedSide } from "../recording/message.ts";
import { describeUnreadable, isUnreadable } from "../recording/recording.ts";
import { displayWidth, fitToWidth, type Span } from "./cells.ts";
import type { RequestList, RequestRow } from "./request-list.ts";
import { COLUMNS, type RequestColumn, requestSummary, statusTone } from "./request-text.ts";
import type { RowSegment, ScreenSize } from "./screen.ts";
import { clamp, type InspectorState, KEY_HELP } from "./state.ts";

// Lays out one frame of the inspector. From top to bottom it has a title, the list of requests, the selected request's
// summary, the request and response panes, and a footer with the keys.

interface Layout extends ScreenSize {
  listHeight: number;
  paneHeight: number;
  paneWidth: number;
  sides: RecordedSide[];
}

interface FrameInput {
  state: InspectorState;
  list: RequestList;
  /** The position of the selected row. `top` is that of the first row on screen. */
  position: number;
  top: number;
  /** The panes' lines, already wrapped to the panes' width. */
  panes: Record<RecordedSide, Span[][]>;
}

const SIDE_BY_SIDE_COLUMNS = 80;
/** With fewer rows than this, the screen shows either the list or the panes. */
const SPLIT_ROWS = 14;
const TITLES = { request: "Request", response: "Response" };

/** Each column, with the least terminal width at which it is shown. */
const LIST_COLUMNS: [RequestColumn, number][] = [
  [COLUMNS.time, 70],
  [COLUMNS.service, 100],
  [COLUMNS.method, 0],
  [COLUMNS.status, 0],
  [COLUMNS.took, 60],
  [COLUMNS.size, 80],
];

export function computeLayout(size: ScreenSize, { zoomed, focus }: InspectorState): Layout {
  const both = size.columns >= SIDE_BY_SIDE_COLUMNS;
  const sides: RecordedSide[] = both ? ["request", "response"] : [focus === "request" ? focus : "response"];
  const across = { ...size, sides, paneWidth: both ? (size.columns - 3) >> 1 : size.columns };
  const isLow = size.rows < SPLIT_ROWS;
  if (zoomed || (isLow && focus !== "list"))
    return { ...across, listHeight: 0, paneHeight: Math.max(1, size.rows - 4) };
  if (isLow) return { ...across, listHeight: Math.max(1, size.rows - 3), paneHeight: 0 };
  const listHeight = Math.floor((size.rows - 5) * 0.4);
  return { ...across, listHeight, paneHeight: size.rows - 5 - listHeight };
}

export function renderFrame(input: FrameInput, layout: Layout): RowSegment[][] {
  const whole = (spans: Span[]): RowSegment[] => [{ column: 0, spans: fitToWidth(spans, layout.columns) }];
  const middle = input.state.help
    ? [[], ...KEY_HELP.map(([keys, does]) => whole([{ text: ` ${keys.padEnd(20)}`, tone: "cyan" }, { text: does }]))]
    : [...listRows(input, layout), ...paneRows(input, layout)];
  const padded = Array.from({ length: Math.max(0, layout.rows - 2) }, (_, row) => middle[row] ?? []);
  return [whole(title(input)), ...padded, whole(footer(input, layout))].slice(0, layout.rows);
}

function title({ state, list, position }: FrameInput): Span[] {
  const place = list.length > 0 ? `${position + 1} of ` : "";
  const count = state.filter.trim() ? `${list.length} matching, of ${list.total}` : pluralize(list.total, "request");
  return [
    { text: `${place}${count}${list.scanning ? "…" : ""}`, tone: "bold" },
    { text: state.follow ? "  following" : "", tone: "green" },
    { text: list.warnings.map((warning) => `  ${warning}`).join(""), tone: "yellow" },
    { text: `  ${list.folder}`, tone: "dim" },
  ];
}

function footer({ state }: FrameInput, { columns }: Layout): Span[] {
  if (state.help) return [{ text: "Press any key.", tone: "dim" }];
  if (state.editing !== undefined) {
    const typed = [...state.filter];
    while (typed.length > 0 && displayWidth(typed.join("")) > columns - 2) typed.shift();
    return [{ text: `/${typed.join("")}█` }];
  }
  const keys = "? help  q quit  / filter  Tab pane  Enter enlarge  f follow";
  return [
    { text: state.filter ? `/${state.filter}  ` : "", tone: "cyan" },
    { text: keys, tone: "dim" },
  ];
}

function listRows({ state, list, position, top }: FrameInput, { columns, listHeight }: Layout): RowSegment[][] {
  if (listHeight === 0) return [];
  const shown = LIST_COLUMNS.filter(([, minWidth]) => columns >= minWidth).map(([column]) => column);
  const widthIn = (column: RequestColumn): number => (columns < 60 ? Math.min(column.width, 6) : column.width);
  const cells = (spanOf: (column: RequestColumn) => Span): Span[] => [
    ...shown.flatMap((column) => [...fitToWidth([spanOf(column)], widthIn(column)), { text: " " }]),
    spanOf(COLUMNS.path),
  ];
  const spansOf = (row: RequestRow): Span[] =>
    isUnreadable(row)
      ? [{ text: describeUnreadable(row), tone: "yellow" }]
      : cells((column) => ({ text: column.text(row), tone: column === COLUMNS.status ? statusTone(row) : undefined }));
  const line = (marker: string, spans: Span[], inverse = false): RowSegment[] => [
    { column: 0, spans: fitToWidth([{ text: marker }, ...spans], columns), inverse },
  ];
  const rows = Array.from({ length: listHeight }, (_, offset) => {
    const [row, selected] = [list.at(top + offset), top + offset === position];
    if (row) return line(selected ? "> " : "  ", spansOf(row), selected && state.focus === "list");
    return offset === 0 && !list.scanning ? line("  ", [{ text: emptyText(list), tone: "dim" }]) : [];
  });
  const heading = cells(({ title }) => ({ text: title, tone: "dim" }));
  return [line("  ", heading), ...rows];
}

function emptyText({ total }: RequestList): string {
  return total > 0 ? "No request matches. Esc clears the filter." : "No requests yet.";
}

function paneRows({ state, list, position, panes }: FrameInput, layout: Layout): RowSegment[][] {
  const { columns, sides, paneHeight, paneWidth } = layout;
  if (paneHeight === 0) return [];
  const topOf = (side: RecordedSide): number => clamp(state.scroll[side], panes[side].length - paneHeight);
  const across = (spansOf: (side: RecordedSide) => Span[], marksFocus = false): RowSegment[] =>
    sides.flatMap((side, index): RowSegment[] => [
      ...(index > 0 ? [{ column: paneWidth + 1, spans: [{ text: "│", tone: "dim" as const }] }] : []),
      {
        column: index * (paneWidth + 3),
        spans: fitToWidth(spansOf(side), paneWidth),
        inverse: marksFocus && side === state.focus,
      },
    ]);
  const heading = (side: RecordedSide): Span[] => {
    const [top, { length }] = [topOf(side), panes[side]];
    const range = length > paneHeight ? `  ${top + 1}-${top + paneHeight} of ${length}` : "";
    return [{ text: TITLES[side], tone: "bold" }, { text: range }];
  };
  const row = list.at(position);
  const summary = row && !isUnreadable(row) ? `─ ${requestSummary(row)} ` : "";
  const rule = summary + "─".repeat(Math.max(0, columns - displayWidth(summary)));
  return [
    [{ column: 0, spans: fitToWidth([{ text: rule, tone: "dim" }], columns) }],
    across(heading, true),
    ...Array.from({ length: paneHeight }, (_, offset) => across((side) => panes[side][topOf(side) + offset] ?? [])),
  ];
}
