import type { TapNews } from "../../shared/protocol/traffic/api.ts";
import type { Entry } from "../../shared/protocol/traffic/recording/format.ts";

const MOST_ENTRIES = 20_000;
/** An entry may hold a URL of 64 KiB, and an answer must fit into one message. */
const MOST_AT_ONCE = 100;

/** What a tap's command has not heard yet. The command asks for it, so one that is stopped holds nothing up. */
export class News {
  readonly #entries: Entry[] = [];
  readonly #notices: string[] = [];
  readonly #totals = { recorded: 0, cut: 0, dropped: 0 };
  #unlisted = 0;
  #ended: TapNews["ended"];
  #wake: (() => void) | undefined;

  recorded(entry: Entry): void {
    this.#totals.recorded++;
    if ([entry.request.cut, entry.response?.cut].some((why) => why && why !== "omitted")) this.#totals.cut++;
    if (this.#entries.length < MOST_ENTRIES) this.#entries.push(entry);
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

  async take(): Promise<TapNews> {
    if (this.#entries.length + this.#notices.length === 0 && !this.#ended) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    const [entries, unlisted] = [this.#entries.splice(0, MOST_AT_ONCE), this.#unlisted];
    const ended = this.#entries.length === 0 ? this.#ended : undefined;
    this.#unlisted = 0;
    return { entries, unlisted, notices: this.#notices.splice(0), totals: { ...this.#totals }, ended };
  }
}
