import { randomBytes, randomInt } from "node:crypto";
import { hostname, userInfo } from "node:os";
import { join } from "node:path";
import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import { readStored, writeStored } from "../../util/files/stored.ts";

const Identity = v.object({
  version: v.literal(1),
  /** Proves to an agent which routes are this user's on this machine. */
  secret: v.pipe(v.string(), v.minLength(16), v.maxLength(200)),
  /** The routing key of an intercept that names none. */
  key: RoutingKey,
  /** `user@machine`, for teammates to read. */
  name: v.string(),
});
export type Identity = v.InferOutput<typeof Identity>;

/** Without the characters that are read for one another. */
const KEY_ALPHABET = "abcdefghjkmnpqrstuvwxyz23456789";

/** Made at first use, and again if the file is damaged. */
export function loadIdentity(stateDir: string): Identity {
  const path = join(stateDir, "identity.json");
  const stored = readStored(path, Identity);
  if (stored) return stored;
  const identity = newIdentity(userName(), hostname());
  writeStored(path, identity);
  return identity;
}

export function newIdentity(user: string, machine: string): Identity {
  const letters = user.normalize("NFKD").toLowerCase();
  const stem = letters.replace(/[^a-z0-9]/g, "").slice(0, 20) || "dev";
  const tail = Array.from({ length: 4 }, () => KEY_ALPHABET[randomInt(KEY_ALPHABET.length)]).join("");
  return {
    version: 1,
    secret: randomBytes(32).toString("base64url"),
    key: `${stem}-${tail}`,
    name: `${user}@${machine.split(".")[0]}`.replace(/\p{C}/gu, "").slice(0, 200),
  };
}

export function userName(): string {
  try {
    return userInfo().username;
  } catch {
    return process.env.USER ?? "dev";
  }
}
