// Adds tokens to a stored list and removes them from it, for `devtunnel token`.

import { UserError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";
import { isExpired, MAX_TOKENS, TOKEN_LIST_VERSION, type TokenRecord } from "./token-records.ts";

/** A file or a ConfigMap that holds a list of tokens. */
export interface TokenStore {
  /** Names the store in messages: a path, or `the ConfigMap …`. */
  readonly place: string;
  read(): Promise<TokenRecord[]>;
  /** Changes the list without losing a concurrent change. `change` may be called more than once. */
  update(change: (records: TokenRecord[]) => TokenRecord[]): Promise<void>;
}

export function formatTokens(tokens: TokenRecord[]): string {
  return `${JSON.stringify({ version: TOKEN_LIST_VERSION, tokens }, null, 2)}\n`;
}

/** Returns the list with `record` added. It replaces an expired token of the same name, but never a valid one. */
export function withToken(records: TokenRecord[], record: TokenRecord): TokenRecord[] {
  const others = records.filter((each) => each.name !== record.name || !isExpired(each));
  if (others.some(({ name }) => name === record.name)) {
    throw new UserError(`There is already a token "${record.name}".`, {
      hint: "Choose another name, or revoke that one first.",
    });
  }
  if (others.length >= MAX_TOKENS) {
    throw new UserError(`There are already ${MAX_TOKENS} tokens, which is the limit.`, { hint: "Revoke some." });
  }
  return [...others, record];
}

export function withoutToken(records: TokenRecord[], name: string, location: string): TokenRecord[] {
  const names = records.map((record) => record.name);
  if (names.includes(name)) return records.filter((record) => record.name !== name);
  throw new UserError(`There is no token "${name}" in ${location}.`, {
    hint: suggest(name, names) ?? "It has no tokens. Choose another place with --in or --tokens.",
  });
}
