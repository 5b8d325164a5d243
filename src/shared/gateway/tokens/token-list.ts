import * as v from "valibot";
import { ClusterName } from "../../protocol/gateway/api.ts";
import { messageOf, UserError, usageError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";

// The stored form of tokens, the same in a file and in a ConfigMap. It holds no secret.

const VERSION = 1;
const MOST_TOKENS = 1000;
/** A grant must fit in the header of a stream. */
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

/** Strict, because a misspelt or newer key may be a restriction that would otherwise be lost. */
const TokenRecord = v.pipe(
  v.strictObject({
    name: TokenName,
    /** An agent's token registers agents under its cluster's name. A developer's opens tunnels. Neither does both. */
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
  version: v.literal(VERSION, `must be ${VERSION}`),
  tokens: v.pipe(
    v.array(TokenRecord, "must be a list"),
    v.maxLength(MOST_TOKENS, `may hold at most ${MOST_TOKENS}`),
    v.check((tokens) => new Set(tokens.map(({ name }) => name)).size === tokens.length, "has a name twice"),
    v.check((tokens) => new Set(tokens.map(({ sha256 }) => sha256)).size === tokens.length, "has a hash twice"),
  ),
});

/** Where tokens are kept. */
export interface TokenStore {
  /** For messages: a path, or `the ConfigMap …`. */
  readonly place: string;
  read(): Promise<TokenRecord[]>;
  /** Loses no change that is made at the same time. `change` may run more than once. */
  update(change: (records: TokenRecord[]) => TokenRecord[]): Promise<void>;
}

/** No text means no tokens. */
export function parseTokens(text: string | undefined, place: string): TokenRecord[] {
  if (!text?.trim()) return [];
  const invalid = (why: string, hint = "Mend it, or delete it and create the tokens anew."): UserError =>
    usageError(`Cannot read the tokens in ${place}: ${why}.`, hint);
  let data: unknown;
  try {
    data = JSON.parse(text);
  } catch (error) {
    // The parser's own message quotes the text, which may be a secret that was named by mistake.
    const position = /at position (\d+)/.exec(messageOf(error))?.[1];
    throw invalid(`it is not JSON${position ? `, at line ${text.slice(0, Number(position)).split("\n").length}` : ""}`);
  }
  if (v.is(v.object({ version: v.pipe(v.number(), v.minValue(VERSION + 1)) }), data)) {
    throw invalid(`it has version ${data.version}, and this devtunnel reads version ${VERSION}`, "Upgrade devtunnel.");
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

export function formatTokens(tokens: TokenRecord[]): string {
  return `${JSON.stringify({ version: VERSION, tokens }, null, 2)}\n`;
}

export function isExpired({ expiresAt }: Pick<TokenRecord, "expiresAt">, now = Date.now()): boolean {
  return expiresAt !== null && Date.parse(expiresAt) <= now;
}

/** An expired token gives up its name. */
export function withToken(records: TokenRecord[], record: TokenRecord): TokenRecord[] {
  const others = records.filter((each) => each.name !== record.name || !isExpired(each));
  if (others.some(({ name }) => name === record.name)) {
    throw new UserError(`There is already a token "${record.name}".`, {
      hint: "Choose another name, or revoke that one first.",
    });
  }
  if (others.length >= MOST_TOKENS) {
    throw new UserError(`There are already ${MOST_TOKENS} tokens, which is the limit.`, { hint: "Revoke some." });
  }
  return [...others, record];
}

export function withoutToken(records: TokenRecord[], name: string, place: string): TokenRecord[] {
  const names = records.map((record) => record.name);
  if (names.includes(name)) return records.filter((record) => record.name !== name);
  throw new UserError(`There is no token "${name}" in ${place}.`, {
    hint: suggest(name, names) ?? "It has no tokens. Choose another place with --in or --tokens.",
  });
}
