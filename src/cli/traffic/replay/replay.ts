// Sends recorded requests to a local server again (`traffic replay`). request.ts decides whether a request may be sent,
// the two clients send it, and ../diff compares the response with the recorded one.

import { MalformedHttpError } from "../../../shared/net/http/http1/malformed.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import { type IgnoreRules, type ReplayReport, ResponseComparison } from "../diff/comparison.ts";
import type { ComparableResponse } from "../diff/diff.ts";
import { RequestsByReason } from "../recording/reasons.ts";
import { Http1Client } from "./http1-client.ts";
import { Http2Client } from "./http2-client.ts";
import {
  type DialServer,
  prepareRequest,
  type ReplayClient,
  type ReplayRequest,
  type ReplayRequestOptions,
} from "./request.ts";

interface ReplayOptions extends ReplayRequestOptions {
  folder: string;
  entries: RecordingEntry[];
  dial: DialServer;
  /** How long each request may take, until its response is complete. */
  timeoutMs: number;
  /** Without this, responses are not compared. */
  diff?: IgnoreRules | undefined;
  signal?: AbortSignal | undefined;
  onProgress?: (done: number) => void;
}

/** After this many timeouts in a row, the server is assumed to hang, and the remaining requests are skipped. */
const MAX_TIMEOUTS = 5;

/** Sends the requests in order, one at a time. It throws if the first request cannot connect. */
export async function replay(options: ReplayOptions): Promise<ReplayReport> {
  const { folder, entries, signal } = options;
  const dial = withReplayDefaults(options.dial);
  const [http1, http2] = [new Http1Client(dial), new Http2Client(dial)];
  const comparison = options.diff && new ResponseComparison(folder, options.diff);
  const [statuses, failed, skipped, withheld] = [
    new RequestsByReason(),
    new RequestsByReason(),
    new RequestsByReason(),
    new RequestsByReason(),
  ];
  let [sent, replayed, timeouts] = [0, 0, 0];
  let gaveUp: string | undefined;
  try {
    for (const [done, entry] of entries.entries()) {
      options.onProgress?.(done);
      const request = gaveUp ?? prepareRequest(folder, entry, options);
      if (typeof request === "string") {
        skipped.add(request, entry.id);
        continue;
      }
      const outcome = await sendWithTimeout(entry.protocol === "HTTP/2" ? http2 : http1, request, entry, options);
      signal?.throwIfAborted();
      if (codeOf(outcome) === "unreachable" && sent === 0) throw outcome;
      sent++;
      timeouts = codeOf(outcome) === "timeout" ? timeouts + 1 : 0;
      for (const name of new Set(request.withheld)) withheld.add(name, entry.id);
      if (outcome instanceof Error) {
        failed.add(outcome.message, entry.id);
        if (codeOf(outcome) === "unreachable" || timeouts === MAX_TIMEOUTS)
          gaveUp = "the server had stopped responding";
        continue;
      }
      replayed++;
      statuses.add(String(outcome.status), entry.id);
      await comparison?.add(entry, outcome);
    }
  } finally {
    http1.close();
    http2.close();
  }
  const lists = { failed: failed.list(), skipped: skipped.list() };
  return { replayed, statuses: statuses.counts(), ...lists, withheld: withheld.counts(), diff: comparison?.report() };
}

async function sendWithTimeout(
  client: ReplayClient,
  request: ReplayRequest,
  entry: RecordingEntry,
  options: ReplayOptions,
): Promise<ComparableResponse | Error> {
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  const timer = setTimeout(abort, options.timeoutMs);
  options.signal?.addEventListener("abort", abort);
  try {
    // A response that never ended when it was recorded, such as an event stream, would not end now either.
    return await client.send(request, { headOnly: entry.response?.cut !== undefined, signal: controller.signal });
  } catch (error) {
    if (codeOf(error) === "unreachable") return error as Error;
    if (!controller.signal.aborted) return new Error(describeFailure(error));
    return new UserError(`no complete response within ${options.timeoutMs / 1000} s (--timeout)`, { code: "timeout" });
  } finally {
    clearTimeout(timer);
    options.signal?.removeEventListener("abort", abort);
  }
}

function describeFailure(error: unknown): string {
  if (error instanceof MalformedHttpError) return `the response is not valid: ${error.message}`;
  if (codeOf(error) === "ECONNRESET" || codeOf(error) === "EPIPE") return "the server reset the connection";
  if (codeOf(error) === "ERR_HTTP2_ERROR") return "it was recorded as HTTP/2, which the server does not speak";
  return messageOf(error);
}

/**
 * Makes each connection close when the server ends its side. An error on an idle connection is only logged, as the next
 * request finds the connection closed.
 */
function withReplayDefaults(dial: DialServer): DialServer {
  return async () => {
    const socket = await dial().catch((cause: unknown) => {
      throw new UserError(messageOf(cause), {
        code: "unreachable",
        hint: "Start your server, or correct --to.",
        cause,
      });
    });
    socket.allowHalfOpen = false;
    return socket.on("error", ignoreError("using a replay's connection"));
  };
}
