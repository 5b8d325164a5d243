import { randomBytes, randomInt } from "node:crypto";
import { hostname, userInfo } from "node:os";
import { join } from "node:path";
import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import { logIgnored } from "../../util/debug-log.ts";
import { readStored, writeStored } from "../../util/files/stored.ts";

const Identity = v.object({
  version: v.literal(1),
  /** Proves to an agent which routes are this user's on this machine. */
  secret: v.pipe(v.string(), v.minLength(16), v.maxLength(200)),
  /** The user's default routing key. */
  key: RoutingKey,
  /** `user@machine`, for teammates to read. */
  name: v.string(),
});
export type Identity = v.InferOutput<typeof Identity>;

/** This alphabet leaves out characters that are easily confused, such as l and 1. */
const KEY_ALPHABET = "abcdefghjkmnpqrstuvwxyz23456789";

/** Reads the user's identity. A new one is created on first use, or if the file is damaged. */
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
  } catch (error) {
    logIgnored("looking up the user's name", error);
    return process.env.USER ?? "dev";
  }
}
