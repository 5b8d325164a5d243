// Issues tokens, for `devtunnel token create`.

import { randomBytes } from "node:crypto";
import * as v from "valibot";
import { ClusterName } from "../../protocol/gateway/api.ts";
import type { Scope } from "../../protocol/gateway/grant.ts";
import { DAY_MS, durationMs } from "../../util/duration.ts";
import { usageError } from "../../util/errors.ts";
import { quoted } from "../../util/text.ts";
import {
  hashToken,
  isDevtunnelToken,
  MAX_SCOPE_SIZE,
  NamespaceName,
  TOKEN_PREFIX,
  TokenName,
  type TokenRecord,
} from "./token-records.ts";

/** Returns a token of 256 random bits. That cannot be guessed, so it is safe to store a fast, unsalted hash of it. */
function newToken(): string {
  return TOKEN_PREFIX + randomBytes(32).toString("hex");
}

/** The arguments of `devtunnel token create`, not yet validated. */
interface TokenOptions {
  name: string;
  role: TokenRecord["role"];
  clusters?: string | undefined;
  namespaces?: string | undefined;
  expires?: string | undefined;
}

const MAX_LIFETIME_YEARS = 10;

/** An agent's token does not expire by default, because its expiry would lock out the whole team without warning. */
const DEFAULT_LIFETIME: Record<TokenRecord["role"], string> = { developer: "90d", agent: "never" };

/** Creates a token and its record. Only the record is stored, so the token cannot be shown again. */
export function issueToken(options: TokenOptions, now = new Date()): { token: string; record: TokenRecord } {
  const { role, expires = DEFAULT_LIFETIME[role] } = options;
  const clusters = parseScope(options.clusters, ClusterName, "cluster");
  if (role === "agent" && (clusters === "all" || clusters.length > 1)) {
    throw usageError("An agent's token needs exactly one cluster name.", "Add --clusters staging.");
  }
  const token = newToken();
  const record = {
    name: parseTokenName(options.name),
    role,
    clusters,
    namespaces: parseScope(options.namespaces, NamespaceName, "namespace"),
    createdAt: now.toISOString(),
    expiresAt: expires === "never" ? null : new Date(now.getTime() + parseLifetime(expires)).toISOString(),
    sha256: hashToken(token),
  };
  return { token, record };
}

export function parseTokenName(typed: string): string {
  if (isDevtunnelToken(typed))
    throw usageError("That is a token, where its name belongs.", "`devtunnel token list` has the names.");
  return requireValidName(typed, TokenName, "token");
}

function parseScope(typed: string | undefined, schema: v.GenericSchema<string>, noun: string): Scope {
  if (typed === undefined || typed === "*") return "all";
  const names = new Set(typed.split(",").flatMap((name) => name.trim() || []));
  if (names.size > 0 && names.size <= MAX_SCOPE_SIZE)
    return [...names].map((name) => requireValidName(name, schema, noun));
  throw usageError(`--${noun}s takes 1 to ${MAX_SCOPE_SIZE} names.`, `Leave it out for all ${noun}s.`);
}

function requireValidName(name: string, schema: v.GenericSchema<string>, noun: string): string {
  const parsed = v.safeParse(schema, name);
  if (parsed.success) return name;
  throw usageError(`${quoted(name)} cannot name a ${noun}: it ${parsed.issues[0].message}.`);
}

function parseLifetime(typed: string): number {
  const ms = durationMs(typed);
  if (ms && ms <= MAX_LIFETIME_YEARS * 366 * DAY_MS) return ms;
  throw usageError(
    `${quoted(typed)} is not a duration of up to ${MAX_LIFETIME_YEARS} years.`,
    "Write --expires as 30m, 12h, 90d, 2w or never.",
  );
}
