import type { Duplex } from "node:stream";
import { isValiError } from "valibot";
import { type RequestEvent, TapStreamDecoder, type TapStreamEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";

/** Any event of a request after its first. */
export type FollowUpEvent = Exclude<TapStreamEvent, { type: "request" | "dropped" }>;

export interface RequestListener {
  /** A body event's bytes are a view of a larger buffer, so copy them to keep them for long. `close` comes last. */
  on(event: FollowUpEvent): void;
  /** Called instead of `close` if the tap's stream ends first. */
  abandon(): void;
}

/** Handles the requests that a tap copies to the laptop. Mirror, Recorder and TraceCollector implement it. */
export interface TapConsumer {
  onRequest(request: RequestEvent): RequestListener | undefined;
  /** Called with the number of requests that the agent left out, or with undefined if the tunnel was down. */
  missed?(count: number | undefined): void;
  /** Resolves when the consumer can take more events. Until then, they wait in the agent's backlog. */
  ready?(): Promise<void>;
  /** Resolves once the consumer has finished with the events that it got. */
  close(): Promise<void>;
}

/** Passes a tap's events to its consumer. Resolves when the stream has ended, to whether it ended without an error. */
export async function readTapStream(stream: Duplex, consumer: TapConsumer): Promise<boolean> {
  const decoder = new TapStreamDecoder();
  const open = new Map<number, RequestListener | undefined>();
  try {
    stream.end();
    for await (const chunk of stream) {
      await consumer.ready?.();
      for (const [request, event] of decoder.read(chunk)) {
        if (event.type === "dropped") consumer.missed?.(event.count);
        else if (event.type === "request") open.set(request, consumer.onRequest(event));
        else open.get(request)?.on(event);
        if (event.type === "close") open.delete(request);
      }
    }
    return true;
  } catch (error) {
    // A parser's message can quote the event, and so a credential in its headers.
    logIgnored(
      "reading a tap's stream",
      error instanceof SyntaxError || isValiError(error) ? "a malformed event" : error,
    );
    stream.destroy();
    return false;
  } finally {
    for (const listener of open.values()) listener?.abandon();
  }
}
