import type { Duplex } from "node:stream";
import { denied, type LinkSource } from "../../shared/gateway/preview/verdict.ts";
import { splice } from "../../shared/net/splice.ts";
import { parseLinkToken } from "../../shared/protocol/preview/link-token.ts";
import { type StreamHeader, writeStreamReply } from "../../shared/protocol/tunnel/stream-header.ts";

/** Answers a relay's `preview` stream with a verdict, and then joins it to the link's endpoint if it asked for that. */
export async function serveRelayedPreview(
  stream: Duplex,
  header: Extract<StreamHeader, { type: "preview" }>,
  links: LinkSource,
): Promise<void> {
  stream.on("error", () => {});
  const token = parseLinkToken(header.token);
  if (!token || !header.connect) return conclude(stream, token ? await links.check(token) : denied("unknown"));
  const connection = await links.connect(token);
  if ("denial" in connection) return conclude(stream, connection);
  writeStreamReply(stream, { admission: connection.admission });
  splice(stream, connection.stream);
}

function conclude(stream: Duplex, verdict: object): void {
  writeStreamReply(stream, verdict);
  stream.end().resume();
}
