// A session is one command's use of the connection. The daemon holds what the command adds as uncommitted, and undoes
// exactly that if the session ends first, also when the command is killed. A connection that a session made ends with
// the last session, unless a command has left something that needs it. daemon/sessions.ts is the other end.

import type { DaemonClient } from "../../shared/ipc/daemon-client.ts";
import { stopDaemon } from "../../shared/ipc/stop-daemon.ts";
import type { ConnectionSummary, EndRunResult } from "../../shared/protocol/daemon/api.ts";
import { ROUTERS_FEATURE } from "../../shared/protocol/tunnel/messages.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";
import { codeOf, messageOf } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import type { ServiceArgument } from "../arguments.ts";
import type { GlobalOptions } from "../command.ts";
import { leftRouteLines } from "../output/phrases.ts";
import { note, warn, withSpinner } from "../output/terminal.ts";
import { type AttachedDaemon, assertFlagsMatchConnection, explainOlderDaemon, findDaemon } from "./attach.ts";
import { explainClusterNames } from "./cluster-names.ts";
import type { ConnectContext, ConnectOptions } from "./new-connection.ts";

/** A daemon that a command has attached to. `fresh` says that this command started it. */
type SessionDaemon = AttachedDaemon & { fresh?: boolean };

export class Session implements AttachedDaemon {
  readonly daemon: DaemonClient;
  readonly summary: ConnectionSummary;
  /** Whether this command made the connection. */
  readonly fresh: boolean;
  /** Aborts at Ctrl-C. */
  readonly signal: AbortSignal;
  /** False for a daemon of release 0.1.0, which cannot undo a change. */
  readonly daemonCanUndo: boolean;
  /** False for a daemon that was released before `--via pod`. */
  readonly daemonKnowsRouters: boolean;
  /** The steps by which the command undoes its uncommitted changes itself, where the daemon cannot. */
  readonly fallbackUndos: (() => Promise<void>)[] = [];
  #ending: Promise<EndRunResult> | undefined;
  #isKept = false;

  private constructor(
    { daemon, summary, fresh = false }: SessionDaemon,
    signal: AbortSignal,
    begun: { undoable: boolean; features: string[] },
  ) {
    this.daemon = daemon;
    this.summary = summary;
    this.fresh = fresh;
    this.signal = signal;
    this.daemonCanUndo = begun.undoable;
    this.daemonKnowsRouters = begun.features.includes(ROUTERS_FEATURE);
  }

  static async begin(options: GlobalOptions, attached: SessionDaemon, signal: AbortSignal): Promise<Session> {
    const begun = await attached.daemon
      .call("beginRun", { connected: attached.fresh ?? false, undoable: true })
      .catch((error: unknown) => {
        throw explainOlderDaemon(options, error);
      });
    return new Session(attached, signal, begun);
  }

  get hasEnded(): boolean {
    return this.#ending !== undefined;
  }

  /** Makes the changes so far final. Those that are tied to the command, such as a recording, still end with it. */
  async commit(): Promise<void> {
    this.fallbackUndos.length = 0;
    if (this.daemonCanUndo) (await this.daemon.call("commit", {})).warnings.forEach(warn);
  }

  /** Commits, and has the connection outlast the command. Call it last: the command must add nothing afterwards. */
  async keep(): Promise<void> {
    this.fallbackUndos.length = 0;
    (await this.daemon.call("stay", {})).warnings.forEach(warn);
    this.#isKept = true;
  }

  /**
   * Undoes what is uncommitted, and removes the intercepts of `devtunnel run`. The socket stays open. The first call
   * rejects if a fallback step could not undo its change.
   */
  async end(): Promise<EndRunResult> {
    for (const undo of this.fallbackUndos.splice(0).reverse()) await undo();
    this.#ending ??= this.daemon.call("endRun", {});
    return this.#ending;
  }

  /** Runs the command's work, and then closes the session. */
  async run<T>(work: (session: Session) => Promise<T>): Promise<T> {
    const result = await work(this).catch(async (error: unknown) => {
      await this.close({ hasFailed: true });
      throw error;
    });
    await this.close();
    return result;
  }

  /** Ends the session, and the connection too if nothing needs that any more. It only warns, and never rejects. */
  async close({ hasFailed = false } = {}): Promise<void> {
    try {
      if (this.#isKept) return;
      const { left, warnings, unused } = await withSpinner("Leaving", () => this.end());
      // Closing the socket is what cancels a call that the daemon is still working on.
      this.daemon.close();
      const stop = (): ReturnType<typeof stopDaemon> => stopDaemon(defaultStateDir(), { ifUnused: true });
      const stopped = unused ? await withSpinner("Disconnecting", stop) : undefined;
      for (const warning of [...warnings, ...(stopped?.warnings ?? [])]) warn(warning);
      if (!hasFailed) for (const line of leftRouteLines({ left, warnings })) note(line);
      if (stopped) note(hasFailed && this.fresh ? "Disconnected again." : "Disconnected.");
    } catch (error) {
      if (codeOf(error) === "peer-gone") logIgnored("ending the session", error);
      else warn(messageOf(error));
    } finally {
      this.daemon.close();
    }
  }
}

interface SessionOptions extends Omit<ConnectContext, "config"> {
  /** An alternative to `check`: this Service and its `ports` must exist before an agent is installed for them. */
  service?: ServiceArgument | undefined;
  ports?: string[];
  /** Whether the user's local server may want cluster names. If so, a new connection explains why they do not work. */
  wantsNames: boolean;
}

/** Runs `work` in a session on the running connection, or else on a new one. */
export async function withSession<T>(
  options: ConnectOptions,
  context: SessionOptions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const session = await Session.begin(options, await findOrConnect(options, context), context.signal);
  return session.run(async () => {
    if (session.fresh && context.wantsNames) await explainClusterNames(session.summary, context.getHelper, options);
    return work(session);
  });
}

/** The code for a new connection is imported only when it is needed, because it loads the Kubernetes client. */
async function findOrConnect(options: ConnectOptions, context: SessionOptions): Promise<SessionDaemon> {
  const { service, ports = [], signal } = context;
  const running = await unlessAborted(findDaemon(), signal);
  if (running) {
    await assertFlagsMatchConnection(options, running.summary);
    return running;
  }
  const [{ resolveConnectionConfig }, { newConnection }, { checkService }] = await Promise.all([
    import("./resolve-config.ts"),
    import("./new-connection.ts"),
    import("./check-service.ts"),
  ]);
  // An agent usually serves only the connection's namespace, so the connection is made in the Service's namespace.
  const config = await resolveConnectionConfig({ ...options, namespace: service?.namespace ?? options.namespace });
  const check: ConnectContext["check"] = service
    ? ({ client, target }) => checkService(client, { ...service, namespace: target.namespace }, ports)
    : context.check;
  return newConnection(options, { ...context, config, ...(check && { check }) });
}
