export interface UserErrorOptions {
  /** What mends it, as a sentence. Shown on a line of its own. */
  hint?: string | undefined;
  /** Lets code tell one failure from another, also across processes. `usage` exits with 2. */
  code?: string | undefined;
  cause?: unknown;
}

/** A failure that is shown to the user as it is, without a stack trace. */
export class UserError extends Error {
  readonly hint: string | undefined;
  readonly code: string | undefined;

  constructor(message: string, options: UserErrorOptions = {}) {
    super(message, { cause: options.cause });
    this.hint = options.hint;
    this.code = options.code;
  }
}

/** Wrong usage or an invalid file. */
export function usageError(message: string, hint?: string): UserError {
  return new UserError(message, { hint, code: "usage" });
}

export function messageOf(error: unknown): string {
  // Dialling a name with several addresses fails with an AggregateError that has no message of its own.
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error or of a UserError. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}

export function hintOf(error: unknown): string | undefined {
  return error instanceof UserError ? error.hint : undefined;
}
