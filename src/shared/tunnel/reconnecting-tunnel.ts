// This folder is the laptop's end of the tunnel to the agent. An AgentAccess (access.ts) opens a byte stream, by
// port-forward or through a gateway. session.ts runs the multiplexer and the control calls over it, and
// ReconnectingTunnel opens a new session whenever one is lost. The messages are defined in ../protocol/tunnel.

import type { Duplex } from "node:stream";
import { hasStatus } from "../kube/cluster.ts";
import type { Mux } from "../net/multiplexer/multiplexer.ts";
import type { OwnerIdentity } from "../protocol/tunnel/messages.ts";
import { pause } from "../util/async.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import type { Log } from "../util/log-file.ts";
import type { AgentAccess } from "./access.ts";
import { redial } from "./redial.ts";
import { openTunnel, startTunnelSession, type TunnelSession } from "./session.ts";

interface ReconnectingTunnelOptions {
  access: Pick<AgentAccess, "openTransport">;
  owner: OwnerIdentity;
  /** The ids of the routes that the agent should keep. */
  keep(): string[];
  onStream(stream: Duplex): void;
  /** Is called with each new session. The previous session is closed only after this has settled. */
  onSession(session: TunnelSession): Promise<void>;
  log: Log;
}

/** Sessions start at least this far apart, so that one that fails at once does not cause a busy loop. */
const MIN_RECONNECT_INTERVAL_MS = 500;
/** Retrying with rejected credentials may run a plugin, and open a browser, each time. */
const AUTH_FAILURE_BACKOFF_MS = 5000;
/** How long nodes may keep sending new requests to an agent that has been replaced. */
const HAND_OVER_MS = 5000;
/**
 * A new agent gets traffic as soon as it is ready, and sends our requests to the pods until we have connected to it.
 */
const SUCCESSOR_POLL_MS = 200;

/** Keeps a session with the agent open, across lost connections and replaced agents. */
export class ReconnectingTunnel {
  reconnects = 0;
  /** Why there is no session. */
  problem: string | undefined;
  readonly #options: ReconnectingTunnelOptions;
  readonly #closing = new AbortController();
  readonly #tunnels = new Set<Mux>();
  readonly #waiting = new Set<() => void>();
  #session: TunnelSession | undefined;
  #sessionLeaving = false;

  constructor(options: ReconnectingTunnelOptions) {
    this.#options = options;
  }

  /** The session that carries new connections. Its agent may be shutting down. */
  get session(): TunnelSession | undefined {
    return this.#session;
  }

  /**
   * Makes one attempt, and rejects if it fails. After a success, the tunnel reconnects by itself until it is closed.
   */
  async open(signal: AbortSignal): Promise<TunnelSession> {
    const session = await this.#startSession(await this.#openTunnel(signal));
    void this.#keepConnected(session);
    return session;
  }

  /** Waits up to `ms` for a session. With `lasting`, it waits for one whose agent is not shutting down. */
  async ready(ms: number, { lasting = false } = {}): Promise<TunnelSession> {
    const deadline = performance.now() + ms;
    while (!this.#session || (lasting && this.#sessionLeaving)) {
      const leftMs = deadline - performance.now();
      if (leftMs <= 0 || this.#closing.signal.aborted) {
        throw new UserError(`The tunnel is down. ${this.problem ?? ""}`.trim(), {
          hint: "devtunnel keeps trying; `devtunnel status` shows when it is back.",
          code: "offline",
        });
      }
      const changed = new AbortController();
      const wake = (): void => changed.abort();
      this.#waiting.add(wake);
      await pause(leftMs, changed.signal);
      this.#waiting.delete(wake);
    }
    return this.#session;
  }

  close(): void {
    this.#closing.abort();
    for (const mux of this.#tunnels) mux.close();
    this.#setSession(undefined);
  }

  async #keepConnected(first: TunnelSession): Promise<void> {
    const { signal } = this.#closing;
    let previous: TunnelSession | undefined;
    for (
      let session: TunnelSession | undefined = first;
      session && !signal.aborted;
      session = await this.#reconnect()
    ) {
      const minInterval = pause(MIN_RECONNECT_INTERVAL_MS, signal);
      this.#adopt(session, previous);
      await Promise.race([session.mux.closed, session.leaving]);
      if (this.#session === session) {
        this.#sessionLeaving = true;
        this.#report("The agent is being replaced.");
      }
      previous = session;
      await minInterval;
    }
  }

  #adopt(session: TunnelSession, previous: TunnelSession | undefined): void {
    const { log, onSession } = this.#options;
    log(`Connected to the agent ${session.welcome.pod}, version ${session.welcome.version}.`);
    if (previous) this.reconnects++;
    this.problem = undefined;
    this.#setSession(session);
    void session.mux.closed.then((reason) => {
      if (this.#session !== session) return;
      this.#setSession(undefined);
      this.#report(reason ? messageOf(reason) : "The agent closed the tunnel.");
    });
    void onSession(session)
      .catch((error: unknown) => log(messageOf(error)))
      .then(() => previous && this.#closeWhenIdle(previous.mux));
  }

  async #closeWhenIdle(mux: Mux): Promise<void> {
    const { signal } = this.#closing;
    if (this.#tunnels.has(mux)) await pause(HAND_OVER_MS, signal);
    // The control stream always stays open, so one stream means that the tunnel is idle.
    while (mux.streams > 1 && !signal.aborted) await pause(250, signal);
    mux.close();
  }

  async #reconnect(): Promise<TunnelSession | undefined> {
    const { signal } = this.#closing;
    const onFailure = (error: unknown): number | undefined => {
      this.#report(messageOf(error));
      return hasStatus(error, 401, 403) || codeOf(error) === "token-refused" ? AUTH_FAILURE_BACKOFF_MS : undefined;
    };
    for (;;) {
      const attempt = (attemptSignal: AbortSignal): Promise<Mux> => this.#openTunnel(attemptSignal);
      const gapMs = (): number | undefined => this.#session && SUCCESSOR_POLL_MS;
      const mux = await redial({ attempt, discard: (late) => late.close(), onFailure, gapMs }, signal);
      if (!mux) return undefined;
      try {
        return await this.#startSession(mux);
      } catch (error) {
        onFailure(error);
        await pause(MIN_RECONNECT_INTERVAL_MS, signal);
      }
    }
  }

  async #openTunnel(signal: AbortSignal): Promise<Mux> {
    const mux = await openTunnel(this.#options.access, this.#options.onStream, signal);
    this.#tunnels.add(mux);
    void mux.closed.then(() => this.#tunnels.delete(mux));
    if (this.#closing.signal.aborted) mux.close();
    return mux;
  }

  #startSession(mux: Mux): Promise<TunnelSession> {
    return startTunnelSession(mux, { owner: this.#options.owner, keep: this.#options.keep() });
  }

  #setSession(session: TunnelSession | undefined): void {
    this.#session = session;
    this.#sessionLeaving = false;
    for (const wake of this.#waiting) wake();
  }

  #report(problem: string): void {
    if (problem !== this.problem && !this.#closing.signal.aborted) this.#options.log(problem);
    this.problem = problem;
  }
}
