// Tracks the commands that are at work on this daemon. A session lasts from a command's `beginRun` call until its
// `endRun` call or until its socket closes, so the daemon also cleans up after a command that was killed.
// cli/connect/session.ts is the other end.
import type { DAEMON_API, EndRunResult } from "../shared/protocol/daemon/api.ts";
import { ignoreError } from "../shared/util/debug-log.ts";
import type { Change } from "./changes.ts";

interface Session {
  /** Whether its changes wait for a commit. The CLI of release 0.1.0 never commits, so its changes count at once. */
  isUndoable: boolean;
  uncommitted: Set<Change>;
  /** Changes that end with the session even after a commit: the intercepts of `devtunnel run`. */
  temporary: Set<Change>;
}

/** These calls leave nothing behind that needs the connection once their caller has gone. */
const CALLS_WITHOUT_LASTING_EFFECT: ReadonlySet<string> = new Set<keyof typeof DAEMON_API>([
  ...(["ping", "summary", "status", "serviceNames", "list", "examine", "kube", "leave", "disconnect"] as const),
  ...(["beginRun", "runIntercept", "commit", "endRun"] as const),
  // A command whose tap is meant to last calls `stay`.
  ...(["tap", "runTap", "tapNews", "untap", "trace"] as const),
]);

/** Each method identifies a command by `caller`, the signal that all calls on one socket share. */
export class Sessions {
  readonly #sessions = new WeakMap<AbortSignal, Session>();
  readonly #open = new Set<Session>();
  readonly #disconnect: () => Promise<unknown>;
  #wasConnectedBySession = false;
  #mustStay = false;

  constructor(disconnect: () => Promise<unknown>) {
    this.#disconnect = disconnect;
  }

  /** Whether a command made the connection for its own needs, and no command needs it any more. */
  get isConnectionUnused(): boolean {
    return this.#wasConnectedBySession && !this.#mustStay && this.#open.size === 0;
  }

  begin(caller: AbortSignal, { connected, undoable }: { connected: boolean; undoable: boolean }): void {
    const session: Session = { isUndoable: undoable, uncommitted: new Set(), temporary: new Set() };
    this.#wasConnectedBySession ||= connected;
    this.#sessions.set(caller, session);
    this.#open.add(session);
    const cleanUp = async (): Promise<void> => {
      if (this.#open.has(session) && (await this.end(caller)).unused) await this.#disconnect();
    };
    caller.addEventListener("abort", () => void cleanUp().catch(ignoreError("cleaning up after a command")));
  }

  /** An undoable session says with `stay` that it needs the connection to last. For other callers, the call tells. */
  noteCall(caller: AbortSignal, method: string): void {
    if (!this.#sessions.get(caller)?.isUndoable && !CALLS_WITHOUT_LASTING_EFFECT.has(method)) this.#mustStay = true;
  }

  /** Takes charge of a change that the caller has just made. Resolves to warnings for the user. */
  async record(caller: AbortSignal, change: Change, { isTemporary = false } = {}): Promise<string[]> {
    const session = this.#sessions.get(caller);
    if (!session) return change.commit();
    // After Ctrl-C, a command ends its session without waiting for the agent, which may then still make the change.
    if (!this.#open.has(session) && (session.isUndoable || isTemporary)) return (await change.undo()).warnings;
    if (isTemporary) session.temporary.add(change);
    if (!session.isUndoable) return change.commit();
    session.uncommitted.add(change);
    return [];
  }

  async commit(caller: AbortSignal): Promise<{ warnings: string[] }> {
    const uncommitted = this.#sessions.get(caller)?.uncommitted;
    const committing = [...(uncommitted ?? [])].map((change) => change.commit());
    uncommitted?.clear();
    return { warnings: (await Promise.all(committing)).flat() };
  }

  /** Commits, and keeps the connection until the user disconnects. */
  stay(caller: AbortSignal): Promise<{ warnings: string[] }> {
    this.#mustStay = true;
    return this.commit(caller);
  }

  /** Undoes the caller's uncommitted and temporary changes, and nothing else. */
  async end(caller: AbortSignal): Promise<EndRunResult> {
    const session = this.#sessions.get(caller);
    const changes = session && this.#open.delete(session) ? [...session.uncommitted, ...session.temporary] : [];
    session?.uncommitted.clear();
    const results = await Promise.all([...new Set(changes)].map((change) => change.undo()));
    return {
      left: results.flatMap(({ left }) => left),
      warnings: [...new Set(results.flatMap(({ warnings }) => warnings))],
      unused: this.isConnectionUnused,
    };
  }
}
