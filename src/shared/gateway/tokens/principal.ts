import type { Grant, Scope } from "../../protocol/gateway/grant.ts";
import { UserError } from "../../util/errors.ts";
import type { TokenRecord } from "./token-records.ts";

/** An authenticated caller, and what its token allows. */
export interface Principal extends Grant {
  role: TokenRecord["role"];
  clusters: Scope;
  /** Calls `onEnd` with the reason when the token stops being valid. Returns a function that stops watching. */
  watch(onEnd: (why: string) => void): () => void;
}

/** An error that rejects a request with an HTTP status. Its message and hint are sent to the client. */
export class HttpRefusal extends UserError {
  readonly status: number;

  constructor(status: number, message: string, hint?: string) {
    super(message, { hint });
    this.status = status;
  }
}
