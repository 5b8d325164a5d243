import { createHash, randomBytes, timingSafeEqual } from "node:crypto";
import * as v from "valibot";
import { ClusterName } from "../../protocol/gateway/api.ts";
import type { Scope } from "../../protocol/gateway/grant.ts";
import { DAY_MS, durationMs } from "../../util/duration.ts";
import { usageError } from "../../util/errors.ts";
import { quoted } from "../../util/text.ts";
import { MAX_SCOPE_SIZE, NamespaceName, TokenName, type TokenRecord } from "./token-list.ts";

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

/** As a user types it. */
export interface TokenOptions {
  name: string;
  role: TokenRecord["role"];
  clusters?: string | undefined;
  namespaces?: string | undefined;
  expires?: string | undefined;
}

const LONGEST_YEARS = 10;

/** An agent whose token ran out would lock its whole team out, on a day that nobody chose. */
const DEFAULT_LIFE: Record<TokenRecord["role"], string> = { developer: "90d", agent: "never" };

/** The token itself is returned this once, and the record is all that is kept of it. */
export function issueToken(order: TokenOptions, now = new Date()): { token: string; record: TokenRecord } {
  const { role, expires = DEFAULT_LIFE[role] } = order;
  const clusters = typedScope(order.clusters, ClusterName, "cluster");
  if (role === "agent" && (clusters === "all" || clusters.length > 1)) {
    throw usageError("An agent's token needs the one name that its cluster shall have.", "Add --clusters staging.");
  }
  const token = newToken();
  const record = {
    name: parseTokenName(order.name),
    role,
    clusters,
    namespaces: typedScope(order.namespaces, NamespaceName, "namespace"),
    createdAt: now.toISOString(),
    expiresAt: expires === "never" ? null : new Date(now.getTime() + parseLife(expires)).toISOString(),
    sha256: hashToken(token),
  };
  return { token, record };
}

export function parseTokenName(typed: string): string {
  if (isDevtunnelToken(typed))
    throw usageError("That is a token, where its name belongs.", "`devtunnel token list` has the names.");
  return checked(typed, TokenName, "token");
}

function typedScope(typed: string | undefined, schema: v.GenericSchema<string>, noun: string): Scope {
  if (typed === undefined || typed === "*") return "all";
  const names = new Set(typed.split(",").flatMap((name) => name.trim() || []));
  if (names.size > 0 && names.size <= MAX_SCOPE_SIZE) return [...names].map((name) => checked(name, schema, noun));
  throw usageError(`--${noun}s takes 1 to ${MAX_SCOPE_SIZE} names.`, `Leave it out for all ${noun}s.`);
}

function checked(name: string, schema: v.GenericSchema<string>, noun: string): string {
  const parsed = v.safeParse(schema, name);
  if (parsed.success) return name;
  throw usageError(`${quoted(name)} cannot name a ${noun}: it ${parsed.issues[0].message}.`);
}

function parseLife(typed: string): number {
  const ms = durationMs(typed);
  if (ms && ms <= LONGEST_YEARS * 366 * DAY_MS) return ms;
  throw usageError(
    `${quoted(typed)} is not a duration of up to ${LONGEST_YEARS} years.`,
    "Write --expires as 30m, 12h, 90d, 2w or never.",
  );
}
