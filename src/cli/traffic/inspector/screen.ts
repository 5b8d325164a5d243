import { emitKeypressEvents, type Interface, type Key } from "node:readline";
import { supportsStyling } from "../../output/terminal.ts";
import { escapeInvisible, type Span, type Tone } from "./cells.ts";

export interface ScreenSize {
  columns: number;
  rows: number;
}

/**
 * A part of a row. It is drawn at an absolute column, so that a character whose width terminals disagree on cannot
 * shift the pane beside it.
 */
export interface RowSegment {
  column: number;
  spans: Span[];
  inverse?: boolean;
}

interface ScreenEvents {
  key(key: Key): void;
  /** The screen must be drawn again. */
  needsRedraw(): void;
  /** The terminal has closed, or the process got a signal to end. */
  ended(): void;
}

const CSI = "\x1b[";
/** Switches to the alternate screen, hides the cursor and turns off line wrapping. */
const ENTER = `${CSI}?1049h${CSI}?25l${CSI}?7l`;
const LEAVE = `${CSI}0m${CSI}?7h${CSI}?25h${CSI}?1049l`;
const TONES: Record<Tone, number> = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 };
const INVERSE = 7;
const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"];
/**
 * How long to wait for the rest of an escape sequence after Esc. Node's default of 500 ms would swallow the next key.
 */
const ESCAPE_MS = 50;

export function isInteractiveTerminal(): boolean {
  return process.stdin.isTTY === true && process.stdout.isTTY === true && process.env.TERM !== "dumb";
}

/** Takes over the whole terminal, and restores it on `close` or when the process exits. */
export class Screen {
  readonly #listeners: [NodeJS.EventEmitter, string, (text: unknown, key: Key) => void][];
  #drawn: string[] = [];
  #entered = false;

  constructor(events: ScreenEvents) {
    const { stdin, stdout } = process;
    const redraw = (): void => {
      this.#enter();
      events.needsRedraw();
    };
    const onKey = (_: unknown, key: Key): void => (key.ctrl && key.name === "l" ? redraw() : events.key(key));
    this.#listeners = [
      [stdin, "keypress", onKey],
      [stdin, "end", events.ended],
      [stdin, "error", events.ended],
      [stdout, "resize", redraw],
      [process, "SIGCONT", redraw],
      [process, "exit", () => this.#leave()],
      // Leave before the error is printed, or the error would vanish with the alternate screen.
      [process, "uncaughtExceptionMonitor", () => this.#leave()],
    ];
    for (const name of ENDING_SIGNALS) this.#listeners.push([process, name, events.ended]);
    emitKeypressEvents(stdin, { escapeCodeTimeout: ESCAPE_MS } as unknown as Interface);
    for (const [emitter, name, listener] of this.#listeners) emitter.on(name, listener);
    this.#enter();
    stdin.resume();
  }

  get size(): ScreenSize {
    return { columns: process.stdout.columns || 80, rows: process.stdout.rows || 24 };
  }

  /** Writes the rows that changed. */
  draw(frame: RowSegment[][]): void {
    if (!this.#entered) return;
    const rows = frame.map((segments, row) => `${CSI}${row + 1};1H${CSI}2K${segments.map(renderSegment).join("")}`);
    const changed = rows.filter((text, row) => text !== this.#drawn[row]);
    this.#drawn = rows;
    if (changed.length > 0) process.stdout.write(changed.join(""));
  }

  /** Suspends the job, as Ctrl-Z does outside raw mode. Returns once the job is continued. */
  suspend(): void {
    if (process.platform === "win32") return;
    this.#leave();
    process.kill(0, "SIGTSTP");
    this.#enter();
  }

  close(): void {
    this.#leave();
    for (const [emitter, name, listener] of this.#listeners) emitter.off(name, listener);
    process.stdin.pause();
  }

  #enter(): void {
    this.#drawn = [];
    if (this.#entered) return;
    this.#entered = true;
    process.stdin.setRawMode(true);
    process.stdout.write(ENTER);
  }

  #leave(): void {
    if (!this.#entered) return;
    this.#entered = false;
    process.stdout.write(LEAVE);
    process.stdin.setRawMode(false);
  }
}

function renderSegment({ column, spans, inverse }: RowSegment): string {
  const coloured = supportsStyling(process.stdout);
  const paint = ({ text, tone }: Span): string => {
    const code = inverse ? INVERSE : coloured && tone && TONES[tone];
    return code && text ? `${CSI}${code}m${escapeInvisible(text)}${CSI}0m` : escapeInvisible(text);
  };
  return `${CSI}${column + 1}G${spans.map(paint).join("")}`;
}
