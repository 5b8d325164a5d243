import type { Grant, Scope } from "../../protocol/gateway/grant.ts";
import { UserError } from "../../util/errors.ts";
import type { TokenRecord } from "./token-list.ts";

/** What an accepted token is good for. */
export interface Principal extends Grant {
  role: TokenRecord["role"];
  clusters: Scope;
  /** Calls `onEnd` with a sentence once the token no longer holds. Returns the way to stop watching. */
  watch(onEnd: (why: string) => void): () => void;
}

/** Turns a request away, with an HTTP status. The caller gets to read its message and hint. */
export class HttpRefusal extends UserError {
  readonly status: number;

  constructor(status: number, message: string, hint?: string) {
    super(message, { hint });
    this.status = status;
  }
}
