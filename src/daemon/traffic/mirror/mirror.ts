import type { Socket } from "node:net";
import { PassThrough } from "node:stream";
import { chunkOf, lastChunk, saysChunked } from "../../../shared/net/content/wire-text.ts";
import { pairsOf } from "../../../shared/net/http/taps.ts";
import type { Field } from "../../../shared/net/routing/fields.ts";
import type { RequestEvent } from "../../../shared/protocol/traffic/tap-events.ts";
import { messageOf } from "../../../shared/util/errors.ts";
import type { Consumer, Follower, LaterEvent } from "../feed-reader.ts";
import { deliver } from "./deliveries.ts";

export const MAX_OPEN_COPIES = 256;
/** The most that waits for a local server that reads slowly. */
const MAX_BACKLOG_BYTES = 16 << 20;
/** How long the local server may go on with a copy after the real request is over. */
const OVERTIME_MS = 60_000;

/** Sends a local server copies of a tap's requests. It never waits for that server: what does not fit is dropped. */
export class Mirror implements Consumer {
  /** Copies that got this far, and did not reach the server whole. */
  dropped = 0;
  /** Why the latest of them did not. */
  lastDrop: string | undefined;
  readonly #dial: () => Promise<Socket>;
  readonly #open = new Set<Copy>();

  constructor(dial: () => Promise<Socket>) {
    this.#dial = dial;
  }

  follow(head: RequestEvent): Follower | undefined {
    if (this.#open.size >= MAX_OPEN_COPIES) {
      this.#drop(`The local server has ${MAX_OPEN_COPIES} copies unanswered.`);
      return undefined;
    }
    const copy = new Copy(head, () => this.#hasRoom());
    this.#open.add(copy);
    void copy.send(this.#dial).then((why) => {
      this.#open.delete(copy);
      if (why) this.#drop(why);
    });
    return copy;
  }

  async close(): Promise<void> {
    for (const copy of this.#open) copy.breakOff(undefined);
  }

  #hasRoom(): boolean {
    let backlog = 0;
    for (const copy of this.#open) backlog += copy.backlog;
    return backlog < MAX_BACKLOG_BYTES;
  }

  #drop(why: string): void {
    this.dropped++;
    this.lastDrop = why;
  }
}

class Copy implements Follower {
  readonly #head: RequestEvent;
  readonly #hasRoom: () => boolean;
  readonly #chunked: boolean;
  readonly #body = new PassThrough();
  readonly #broken = new AbortController();
  #trailers: Field[] = [];
  #why: string | undefined;
  #overtime: NodeJS.Timeout | undefined;

  constructor(head: RequestEvent, hasRoom: () => boolean) {
    this.#head = head;
    this.#hasRoom = hasRoom;
    this.#chunked = head.protocol !== "HTTP/2" && saysChunked(pairsOf(head.headers));
  }

  get backlog(): number {
    return this.#body.writableLength;
  }

  /** Resolves when it is over, to why it counts as dropped if it does. */
  async send(dial: () => Promise<Socket>): Promise<string | undefined> {
    const { signal } = this.#broken;
    let socket: Socket | undefined;
    try {
      socket = await dial();
      if (signal.aborted) return this.#why;
      const parcel = { head: this.#head, body: this.#body, trailers: () => this.#trailers, signal };
      const answered = await deliver(socket, parcel);
      return signal.aborted || answered ? this.#why : `The local server did not answer in ${this.#head.protocol}.`;
    } catch (error) {
      return signal.aborted ? this.#why : messageOf(error);
    } finally {
      clearTimeout(this.#overtime);
      this.#body.destroy();
      socket?.destroy();
    }
  }

  on(event: LaterEvent): void {
    if (event.type === "close") this.abandon();
    else if (event.type === "answer" || event.side === "answer" || !this.#body.writable) return;
    // The agent has counted it.
    else if (event.type === "cut") this.breakOff(undefined);
    else if (event.type === "end") this.#end(pairsOf(event.trailers));
    else if (this.#hasRoom()) this.#body.write(this.#chunked ? chunkOf(event.bytes) : Buffer.from(event.bytes));
    else this.breakOff("The local server reads too slowly.");
  }

  abandon(): void {
    if (this.#body.destroyed) return;
    if (!this.#body.writableEnded) this.breakOff("The request itself was broken off.");
    else {
      const end = (): void => this.breakOff(this.backlog > 0 ? "The local server reads too slowly." : undefined);
      this.#overtime = setTimeout(end, OVERTIME_MS).unref();
    }
  }

  breakOff(why: string | undefined): void {
    if (this.#broken.signal.aborted) return;
    this.#why = why;
    this.#body.destroy();
    this.#broken.abort();
  }

  #end(trailers: Field[]): void {
    this.#trailers = trailers;
    this.#body.end(this.#chunked ? lastChunk(trailers) : undefined);
  }
}
