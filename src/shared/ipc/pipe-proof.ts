import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import type { Duplex } from "node:stream";
import { within } from "../util/async.ts";
import { UserError } from "../util/errors.ts";

const PROOF_BYTES = 32;
const PROOF_MS = 3000;

/**
 * Any Windows user can create a pipe with our name, or try to open ours. So each side shows that it can read the
 * secret in the user's state folder, without sending it. Untested on Windows.
 */
export async function proveSecret(pipe: Duplex, secret: string, side: "cli" | "daemon"): Promise<void> {
  const sign = (signer: string, challenge: Buffer): Buffer =>
    createHmac("sha256", secret).update(signer).update(challenge).digest();
  const exchange = async (): Promise<void> => {
    const challenge = randomBytes(PROOF_BYTES);
    pipe.write(challenge);
    pipe.write(sign(side, await take(pipe, PROOF_BYTES)));
    const expected = sign(side === "cli" ? "daemon" : "cli", challenge);
    if (!timingSafeEqual(await take(pipe, PROOF_BYTES), expected)) {
      throw new UserError("The program at the daemon's pipe is not this user's.", { code: "wrong-user" });
    }
  };
  try {
    await within(PROOF_MS, exchange(), () => new UserError("The daemon does not respond.", { code: "frozen" }));
  } catch (error) {
    pipe.destroy();
    throw error;
  }
}

async function take(pipe: Duplex, length: number): Promise<Buffer> {
  for (;;) {
    const bytes: Buffer | null = pipe.read(length);
    if (bytes?.length === length) return bytes;
    if (bytes || pipe.readableEnded) throw new UserError("The pipe was closed.", { code: "peer-gone" });
    await once(pipe, "readable");
  }
}
