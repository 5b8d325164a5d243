// The stored form of tokens, which is the same in a file and in a ConfigMap. It holds hashes, and no secrets.

import { createHash, timingSafeEqual } from "node:crypto";
import * as v from "valibot";
import { ClusterName } from "../../protocol/gateway/api.ts";
import { messageOf, type UserError, usageError } from "../../util/errors.ts";

export const TOKEN_PREFIX = "devtunnel_";
export const TOKEN_LIST_VERSION = 1;
export const MAX_TOKENS = 1000;
/** The most names in a token's scope. The limit makes sure that a grant fits in the header of a stream. */
export const MAX_SCOPE_SIZE = 50;

const ROLES = ["developer", "agent"] as const;

export const TokenName = v.pipe(
  v.string(),
  v.regex(/^[A-Za-z0-9][\w.@-]{0,62}$/, "must be up to 63 letters, digits and the signs . _ - @"),
);

export const NamespaceName = v.pipe(
  v.string(),
  v.regex(/^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$/, "must be up to 63 lower-case letters, digits and hyphens"),
);

const TIME = "must be a time such as 2030-01-31T12:00:00Z";
const Time = v.pipe(
  v.string(TIME),
  v.isoTimestamp(TIME),
  v.check((text) => !Number.isNaN(Date.parse(text)), TIME),
);

function scopeOf(name: v.GenericSchema<string>): v.GenericSchema<"all" | string[]> {
  const message = `must be "all", or a list of 1 to ${MAX_SCOPE_SIZE} names`;
  const names = v.pipe(v.array(name), v.minLength(1, message), v.maxLength(MAX_SCOPE_SIZE, message));
  return v.union([v.literal("all"), names], message);
}

/** Unknown keys are rejected, because a misspelt or newer key may be a restriction that would otherwise be ignored. */
const TokenRecord = v.pipe(
  v.strictObject({
    name: TokenName,
    /** An agent's token registers agents under its cluster's name, and a developer's opens tunnels. None does both. */
    role: v.picklist(ROLES, `must be "${ROLES.join('" or "')}"`),
    clusters: scopeOf(ClusterName),
    namespaces: scopeOf(NamespaceName),
    createdAt: Time,
    expiresAt: v.nullable(Time),
    sha256: v.pipe(v.string(), v.regex(/^[\da-f]{64}$/i, "must be 64 hexadecimal digits"), v.toLowerCase()),
  }),
  v.check(
    ({ role, clusters }) => role !== "agent" || (clusters !== "all" && clusters.length === 1),
    "is an agent's, and so must name one cluster",
  ),
);
export type TokenRecord = v.InferOutput<typeof TokenRecord>;

const TokenList = v.strictObject({
  version: v.literal(TOKEN_LIST_VERSION, `must be ${TOKEN_LIST_VERSION}`),
  tokens: v.pipe(
    v.array(TokenRecord, "must be a list"),
    v.maxLength(MAX_TOKENS, `may hold at most ${MAX_TOKENS}`),
    v.check((tokens) => new Set(tokens.map(({ name }) => name)).size === tokens.length, "has a name twice"),
    v.check((tokens) => new Set(tokens.map(({ sha256 }) => sha256)).size === tokens.length, "has a hash twice"),
  ),
});

/** Parses a stored list. A missing or empty text is an empty list. `location` names the store in error messages. */
export function parseTokens(text: string | undefined, location: string): TokenRecord[] {
  if (!text?.trim()) return [];
  const invalid = (why: string, hint = "Fix it, or delete it and create the tokens again."): UserError =>
    usageError(`Cannot read the tokens in ${location}: ${why}.`, hint);
  let data: unknown;
  try {
    data = JSON.parse(text);
  } catch (error) {
    // The parser's message is not shown, because it quotes the text, and the user may have named a secret file by
    // mistake.
    const position = /at position (\d+)/.exec(messageOf(error))?.[1];
    throw invalid(`it is not JSON${position ? `, at line ${text.slice(0, Number(position)).split("\n").length}` : ""}`);
  }
  if (v.is(v.object({ version: v.pipe(v.number(), v.minValue(TOKEN_LIST_VERSION + 1)) }), data)) {
    throw invalid(
      `it has version ${data.version}, and this devtunnel reads version ${TOKEN_LIST_VERSION}`,
      "Upgrade devtunnel.",
    );
  }
  const parsed = v.safeParse(TokenList, data);
  if (parsed.success) return parsed.output.tokens;
  throw invalid(explain(parsed.issues[0]));
}

function explain(issue: v.BaseIssue<unknown>): string {
  const where = v.getDotPath(issue) ?? "it";
  if (issue.type === "string" && issue.message !== TIME) return `${where} must be text`;
  if (issue.type !== "strict_object") return `${where} ${issue.message}`;
  if (issue.expected === "never") return `${where} is an unknown key`;
  return issue.input === undefined ? `${where} is missing` : `${where} must be an object`;
}

export function isExpired({ expiresAt }: Pick<TokenRecord, "expiresAt">, now = Date.now()): boolean {
  return expiresAt !== null && Date.parse(expiresAt) <= now;
}

/**
 * Distinguishes devtunnel's tokens from Kubernetes tokens, so that a devtunnel token is never sent to the API server
 * and a Kubernetes token is never checked against the keyring.
 */
export function isDevtunnelToken(token: string): boolean {
  return token.startsWith(TOKEN_PREFIX);
}

export function hashToken(token: string): string {
  return createHash("sha256").update(token).digest("hex");
}

/** Finds a token's record. It compares every record in constant time, so that the timing reveals nothing. */
export function findByToken<T extends { sha256: string }>(records: readonly T[], token: string): T | undefined {
  const wanted = Buffer.from(hashToken(token), "hex");
  return records.filter(({ sha256 }) => timingSafeEqual(Buffer.from(sha256, "hex"), wanted))[0];
}
