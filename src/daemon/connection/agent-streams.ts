import type { Duplex } from "node:stream";
import { dialLocal } from "../../shared/host/local-server.ts";
import { splice } from "../../shared/net/splice.ts";
import type { LocalAddress } from "../../shared/protocol/daemon/api.ts";
import { confirmStream, readStreamHeader, refuseStream } from "../../shared/protocol/tunnel/stream-header.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { UserError } from "../../shared/util/errors.ts";

/**
 * Serves a stream that the agent opened. The stream names a route or a tap and never an address, so a cluster cannot
 * make this machine dial anything that the user has not asked for.
 */
export async function serveAgentStream(
  stream: Duplex,
  addressOf: (id: string) => LocalAddress | undefined,
  onTap: (id: string) => void,
): Promise<void> {
  stream.on("error", ignoreError("serving a stream from the agent"));
  try {
    const header = await readStreamHeader(stream);
    if (header.type === "tap") return onTap(header.id);
    if (header.type !== "route") throw new UserError("A laptop serves only its routes.", { code: "forbidden" });
    const address = addressOf(header.id);
    if (!address) throw new UserError("The laptop has left this route.", { code: "laptop-gone" });
    const socket = await dialLocal(address);
    if (!stream.destroyed) confirmStream(stream);
    splice(stream, socket);
  } catch (error) {
    if (!stream.destroyed) refuseStream(stream, error);
  }
}
