import type { Duplex } from "node:stream";
import { type RequestEvent, TapStreamDecoder, type TapStreamEvent } from "../../shared/protocol/traffic/tap-stream.ts";

/** An event of a request that has begun. */
export type FollowUpEvent = Exclude<TapStreamEvent, { type: "request" | "dropped" }>;

export interface RequestListener {
  /** A body's bytes are part of a larger buffer. `close` comes last. */
  on(event: FollowUpEvent): void;
  /** In place of `close`, if the feed ends first. */
  abandon(): void;
}

/** What a laptop does with the requests that a tap sends it. */
export interface TapConsumer {
  onRequest(request: RequestEvent): RequestListener | undefined;
  /** So many requests were left out. Without a count, the tunnel was down. */
  missed?(count: number | undefined): void;
  /** Resolves when it can take more. Meanwhile the agent's backlog grows. */
  ready?(): Promise<void>;
  /** Resolves once it has finished with what it was given. */
  close(): Promise<void>;
}

/** Hands a tap's stream to its consumer. Resolves when the stream is over, to whether it ended in good order. */
export async function readTapStream(stream: Duplex, consumer: TapConsumer): Promise<boolean> {
  const reader = new TapStreamDecoder();
  const open = new Map<number, RequestListener | undefined>();
  try {
    stream.end();
    for await (const chunk of stream) {
      await consumer.ready?.();
      for (const [request, event] of reader.read(chunk)) {
        if (event.type === "dropped") consumer.missed?.(event.count);
        else if (event.type === "request") open.set(request, consumer.onRequest(event));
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
