import type { Key } from "node:readline";
import type { RecordedSide } from "../recording/message.ts";
import { isUnreadable } from "../recording/recording.ts";
import { type Span, wrapToWidth } from "./cells.ts";
import { computeLayout, renderFrame } from "./frame.ts";
import type { RequestList, RequestRow } from "./request-list.ts";
import { messageLines } from "./request-text.ts";
import { Screen } from "./screen.ts";
import { applyKey, clamp, type InspectorState } from "./state.ts";

export const POLL_MS = 200;

/** Runs the inspector on the terminal until the user quits or `signal` aborts. */
export async function runInteractive(
  list: RequestList,
  first: InspectorState,
  signal: AbortSignal | undefined,
): Promise<void> {
  const panes = new Panes(list.folder);
  const keys: Key[] = [];
  let state = first;
  let top = 0;
  let waited = false;
  let scrolledLine: number | undefined;
  let pending: NodeJS.Immediate | undefined;
  let [quit, fail] = [(): void => {}, (_error: unknown): void => {}];
  const ended = new Promise<void>((resolve, reject) => {
    [quit, fail] = [() => resolve(), reject];
  });
  const attempt = (work: () => void): void => {
    try {
      work();
    } catch (error) {
      fail(error);
    }
  };
  const selected = (): number => (state.follow ? Math.max(0, list.length - 1) : list.positionOf(state.line));

  function drawSoon(): void {
    pending ??= setImmediate(attempt, draw);
  }

  function draw(): void {
    pending = undefined;
    list.scan();
    resetScroll();
    while (keys.length > 0 && takesKeys()) {
      apply(keys.shift() as Key);
      resetScroll();
    }
    const [position, layout] = [selected(), computeLayout(screen.size, state)];
    const height = Math.max(1, layout.listHeight);
    top = clamp(Math.min(Math.max(top, position - height + 1), position), list.length - height);
    const row = list.at(position);
    const ready = panes.shows(row);
    // One frame is skipped while the panes are being read, because blanking them on every move would flicker.
    if (ready || waited) {
      const lines = ready ? panes.wrappedTo(layout.paneWidth) : NO_LINES;
      screen.draw(renderFrame({ state, list, position, top, panes: lines }, layout));
    }
    waited = !ready;
    panes.show(row).then((changed) => changed && drawSoon(), fail);
    if (list.scanning) drawSoon();
  }

  function resetScroll(): void {
    const line = list.lineAt(selected());
    if (line !== scrolledLine) state = { ...state, scroll: first.scroll };
    scrolledLine = line;
  }

  /** Keys that were typed ahead wait until the list or the pane that they act on is loaded. */
  function takesKeys(): boolean {
    if (state.editing !== undefined) return true;
    return !list.scanning && (state.focus === "list" || panes.shows(list.at(selected())));
  }

  function apply(key: Key): void {
    const layout = computeLayout(screen.size, state);
    const { request, response } = panes.wrappedTo(layout.paneWidth);
    const next = applyKey(state, key, {
      ...layout,
      position: selected(),
      rows: list.length,
      lineAt: (position) => list.lineAt(position),
      paneRows: { request: request.length, response: response.length },
    });
    if (next === "quit") quit();
    else if (next === "suspend") screen.suspend();
    else {
      if (next.filter !== state.filter) list.filterBy(next.filter);
      state = next;
    }
  }

  function onKey(key: Key): void {
    keys.push(key);
    drawSoon();
  }

  const screen = new Screen({ key: onKey, needsRedraw: drawSoon, ended: quit });
  const poll = setInterval(attempt, POLL_MS, () => list.refresh() && drawSoon());
  signal?.addEventListener("abort", quit);
  try {
    list.filterBy(state.filter);
    draw();
    if (!signal?.aborted) await ended;
  } finally {
    signal?.removeEventListener("abort", quit);
    clearInterval(poll);
    // This leaves `pending` set, which keeps a pane that is still being read from scheduling another frame.
    drawSoon();
    clearImmediate(pending);
    screen.close();
  }
}

type Lines = Record<RecordedSide, Span[][]>;

const NO_LINES: Lines = { request: [], response: [] };

/**
 * Holds the lines of the selected request and its response. It reads one request at a time, however fast the selection
 * moves.
 */
export class Panes {
  readonly #folder: string;
  #row: RequestRow | undefined;
  #reading = false;
  #lines = NO_LINES;
  #wrapped: { width: number; lines: Lines } | undefined;

  constructor(folder: string) {
    this.#folder = folder;
  }

  shows(row: RequestRow | undefined): boolean {
    return row === this.#row;
  }

  /** Reads `row`, and returns whether it did. It does nothing during another call, so call it again after that one. */
  async show(row: RequestRow | undefined): Promise<boolean> {
    if (this.shows(row) || this.#reading) return false;
    this.#reading = true;
    const read = (side: RecordedSide): Promise<Span[][]> | Span[][] =>
      row && !isUnreadable(row) ? messageLines(this.#folder, row, side) : [];
    this.#lines = { request: await read("request"), response: await read("response") };
    [this.#row, this.#wrapped, this.#reading] = [row, undefined, false];
    return true;
  }

  wrappedTo(width: number): Lines {
    if (this.#wrapped?.width !== width) {
      const rowsOf = (side: RecordedSide): Span[][] =>
        this.#lines[side].flatMap((line) => [...wrapToWidth(line, width)]);
      this.#wrapped = { width, lines: { request: rowsOf("request"), response: rowsOf("response") } };
    }
    return this.#wrapped.lines;
  }
}
