import type { Duplex } from "node:stream";
import { Mux } from "../net/multiplexer/mux.ts";
import { UserError } from "../util/errors.ts";
import { within } from "../util/waiting.ts";
import { greet, type Session } from "./session.ts";

/** Shorter than the silence at which the tunnel ends itself, with an error like any other. */
const ANSWER_MS = 5000;

/** Asks an agent questions over a tunnel of its own, and closes `carrier`. It has no owner, so it can change nothing. */
export async function visitAgent<T>(carrier: Duplex, ask: (session: Session) => Promise<T>): Promise<T> {
  const mux = new Mux(carrier, { side: "client", onStream: (stream) => stream.destroy() });
  const silent = (): Error =>
    new UserError(`The agent did not answer within ${ANSWER_MS / 1000} s.`, { code: "agent-silent" });
  try {
    await within(ANSWER_MS, mux.ping(), silent);
    return await ask(await greet(mux, {}));
  } finally {
    mux.close();
  }
}
