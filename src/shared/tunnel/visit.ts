import type { Duplex } from "node:stream";
import { Mux } from "../net/multiplexer/multiplexer.ts";
import { UserError } from "../util/errors.ts";
import { within } from "../util/async.ts";
import { startTunnelSession, type TunnelSession } from "./session.ts";

/** Shorter than the silence at which the tunnel ends itself, with an error like any other. */
const PING_TIMEOUT_MS = 5000;

/** Asks an agent questions over a tunnel of its own, and closes `carrier`. It has no owner, so it can change nothing. */
export async function withReadOnlySession<T>(carrier: Duplex, ask: (session: TunnelSession) => Promise<T>): Promise<T> {
  const mux = new Mux(carrier, { side: "client", onStream: (stream) => stream.destroy() });
  const silent = (): Error =>
    new UserError(`The agent did not answer within ${PING_TIMEOUT_MS / 1000} s.`, { code: "agent-silent" });
  try {
    await within(PING_TIMEOUT_MS, mux.ping(), silent);
    return await ask(await startTunnelSession(mux, {}));
  } finally {
    mux.close();
  }
}
