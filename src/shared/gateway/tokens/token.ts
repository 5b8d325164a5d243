import { createHash, randomBytes, timingSafeEqual } from "node:crypto";

const PREFIX = "devtunnel_";

/** 256 random bits cannot be guessed, so a fast hash without salt keeps them safe. */
export function newToken(): string {
  return PREFIX + randomBytes(32).toString("hex");
}

/** Tells our own tokens from a cluster's, so that neither is ever shown to the other's judge. */
export function isDevtunnelToken(token: string): boolean {
  return token.startsWith(PREFIX);
}

export function hashToken(token: string): string {
  return createHash("sha256").update(token).digest("hex");
}

/** Compares with every record, each in constant time. */
export function findByToken<T extends { sha256: string }>(records: readonly T[], token: string): T | undefined {
  const wanted = Buffer.from(hashToken(token), "hex");
  return records.filter(({ sha256 }) => timingSafeEqual(Buffer.from(sha256, "hex"), wanted))[0];
}
