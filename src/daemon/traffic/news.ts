import type { TapEvents } from "../../shared/protocol/traffic/api.ts";
import type { RecordingEntry } from "../../shared/protocol/traffic/recording/format.ts";

const MAX_QUEUED_ENTRIES = 20_000;
/** An entry may hold a URL of 64 KiB, and an answer must fit into one message. */
const MAX_ENTRIES_PER_CALL = 100;

/** What a tap's command has not heard yet. The command asks for it, so one that is stopped holds nothing up. */
export class TapEventQueue {
  readonly #entries: RecordingEntry[] = [];
  readonly #notices: string[] = [];
  readonly #totals = { recorded: 0, cut: 0, dropped: 0 };
  #unlisted = 0;
  #ended: TapEvents["ended"];
  #wake: (() => void) | undefined;

  recorded(entry: RecordingEntry): void {
    this.#totals.recorded++;
    if ([entry.request.cut, entry.response?.cut].some((why) => why && why !== "omitted")) this.#totals.cut++;
    if (this.#entries.length < MAX_QUEUED_ENTRIES) this.#entries.push(entry);
    else this.#unlisted++;
    this.#wake?.();
  }

  missed(count: number): void {
    if (this.#totals.dropped === 0)
      this.notice("Requests come faster than they can be recorded, so some are left out.");
    this.#totals.dropped += count;
  }

  notice(text: string): void {
    if (this.#notices.at(-1) !== text) this.#notices.push(text);
    this.#wake?.();
  }

  end(why: string | undefined): void {
    this.#ended ??= { why };
    this.#wake?.();
  }

  async take(): Promise<TapEvents> {
    if (this.#entries.length + this.#notices.length === 0 && !this.#ended) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    const [entries, unlisted] = [this.#entries.splice(0, MAX_ENTRIES_PER_CALL), this.#unlisted];
    const ended = this.#entries.length === 0 ? this.#ended : undefined;
    this.#unlisted = 0;
    return { entries, unlisted, notices: this.#notices.splice(0), totals: { ...this.#totals }, ended };
  }
}
