import type { Duplex } from "node:stream";
import { type RequestEvent, type TapEvent, TapEventReader } from "../../shared/protocol/traffic/tap-events.ts";

/** An event of a request that has begun. */
export type LaterEvent = Exclude<TapEvent, { type: "request" | "dropped" }>;

export interface Follower {
  /** A body's bytes are part of a larger buffer. `close` comes last. */
  on(event: LaterEvent): void;
  /** In place of `close`, if the feed ends first. */
  abandon(): void;
}

/** What a laptop does with the requests that a tap sends it. */
export interface Consumer {
  follow(request: RequestEvent): Follower | undefined;
  /** So many requests were left out. Without a count, the tunnel was down. */
  missed?(count: number | undefined): void;
  /** Resolves when it can take more. Meanwhile the agent's backlog grows. */
  room?(): Promise<void>;
  /** Resolves once it has finished with what it was given. */
  close(): Promise<void>;
}

/** Hands a tap's stream to its consumer. Resolves when the stream is over, to whether it ended in good order. */
export async function readFeed(stream: Duplex, consumer: Consumer): Promise<boolean> {
  const reader = new TapEventReader();
  const open = new Map<number, Follower | undefined>();
  try {
    stream.end();
    for await (const chunk of stream) {
      await consumer.room?.();
      for (const [request, event] of reader.read(chunk)) {
        if (event.type === "dropped") consumer.missed?.(event.count);
        else if (event.type === "request") open.set(request, consumer.follow(event));
        else open.get(request)?.on(event);
        if (event.type === "close") open.delete(request);
      }
    }
    return true;
  } catch {
    stream.destroy();
    return false;
  } finally {
    for (const follower of open.values()) follower?.abandon();
  }
}
