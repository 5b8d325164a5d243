// shared/util holds small pieces that every program uses, and that know nothing of Kubernetes or the tunnel. This
// file has the errors that users see, and the codes by which one failure is told from another.

/**
 * Every code that devtunnel gives an error. Codes cross sockets and tunnels to programs of other releases, so a code is
 * never renamed.
 */
export type ErrorCode =
  /** The agent is shutting down. Ask the pod that replaces it. */
  | "agent-leaving"
  /** The agent's pod did not become ready. The message says why. */
  | "agent-not-ready"
  /** The agent accepted a tunnel and then sent nothing. */
  | "agent-silent"
  /** Another daemon already serves this state folder. */
  | "already-running"
  /** The local HTTP proxy got a request that it cannot forward. */
  | "bad-request"
  /** Some callers of a diverted Service cannot reach the agent. */
  | "callers-blocked"
  /** The kubeconfig's credential plugin failed. */
  | "credential-plugin"
  /** The peer may not make this call, or dial this address. */
  | "forbidden"
  /** A process holds its socket open and does not respond. */
  | "frozen"
  /** The user pressed Ctrl-C. The CLI exits with 130. */
  | "interrupted"
  /** A call or its result does not fit its schema. */
  | "invalid-message"
  /** The laptop that a route leads to is not connected. */
  | "laptop-gone"
  /** Kubernetes' RBAC denies a permission that is needed. */
  | "missing-right"
  /** The agent's pod needs a label before it can divert the Service. The hint is the label's key. */
  | "needs-label"
  /** The pod of a plugin's step never started, so there is nothing to undo. */
  | "never-ran"
  /** The cluster has no agent. */
  | "no-agent"
  /** The profile has no Kubernetes credentials. */
  | "no-kube"
  /** No pod of the Service could get a router. Without `--via`, the agent then tries the selector. */
  | "no-router"
  /** The namespace, sandbox, link or other object that was named does not exist. */
  | "not-found"
  /** The tunnel did not come back while a call waited for it. */
  | "offline"
  /** The connection to another process closed during a call. */
  | "peer-gone"
  /** Another apply holds the sandbox, or it is being deleted. Try again. */
  | "sandbox-busy"
  /** The tunnel closed a stream before the other side accepted it. */
  | "stream-gone"
  /** A replayed request got no complete response in time. */
  | "timeout"
  /** The relay or the exposed agent rejected the token. An immediate retry would be rejected too. */
  | "token-refused"
  /** The peer does not have this call, usually because it is of an older release. */
  | "unknown-call"
  /** No connection could be made to the server. */
  | "unreachable"
  /** The command line or a file is invalid. The CLI exits with 2. */
  | "usage"
  /** The process at the daemon's pipe belongs to another user. */
  | "wrong-user"
  | SystemErrorCode;

/** The codes of the operating system, Node and OpenSSL, such as ECONNRESET, and those of the command-line parser. */
type SystemErrorCode = Uppercase<string> | `commander.${string}`;

export interface UserErrorOptions {
  /** How to fix the problem, as a sentence. It is shown on a line of its own. */
  hint?: string | undefined;
  code?: ErrorCode | undefined;
  cause?: unknown;
}

/** A failure that is shown to the user as it is, without a stack trace. */
export class UserError extends Error {
  readonly hint: string | undefined;
  readonly code: ErrorCode | undefined;

  constructor(message: string, options: UserErrorOptions = {}) {
    super(message, { cause: options.cause });
    this.hint = options.hint;
    this.code = options.code;
  }
}

/** The error for an invalid command line or file. */
export function usageError(message: string, hint?: string): UserError {
  return new UserError(message, { hint, code: "usage" });
}

export function messageOf(error: unknown): string {
  // Dialling a name with several addresses fails with an AggregateError that has no message of its own.
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

/** Accepts any string, because a newer release may send a code that this one lacks. Such a code matches no comparison. */
export function isErrorCode(value: unknown): value is ErrorCode {
  return typeof value === "string";
}

/** The `code` of a system error or of a UserError. */
export function codeOf(error: unknown): ErrorCode | undefined {
  return error instanceof Error && "code" in error && isErrorCode(error.code) ? error.code : undefined;
}

export function hintOf(error: unknown): string | undefined {
  return error instanceof UserError ? error.hint : undefined;
}
