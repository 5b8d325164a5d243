import type { Duplex } from "node:stream";
import { hasStatus } from "../kube/cluster.ts";
import type { Mux } from "../net/multiplexer/mux.ts";
import type { Owner } from "../protocol/tunnel/messages.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import type { Log } from "../util/log-file.ts";
import { pause } from "../util/waiting.ts";
import type { Access } from "./access.ts";
import { redial } from "./redial.ts";
import { greet, openTunnel, type Session } from "./session.ts";

interface LinkOptions {
  access: Pick<Access, "openCarrier">;
  owner: Owner;
  /** The ids of the routes that the agent should keep. */
  keep(): string[];
  onStream(stream: Duplex): void;
  /** Called with each new session. The one before is let go only once this has settled. */
  onSession(session: Session): Promise<void>;
  log: Log;
}

/** A session that ends sooner is not followed by another at once. */
const HELD_MS = 500;
/** Asking again with refused credentials may run a plugin, and open a browser, each time. */
const REFUSED_MS = 5000;
/** How long nodes may go on sending new requests to an agent that has a successor. */
const HAND_OVER_MS = 5000;
/** A successor gets traffic as soon as it is ready, and sends ours to the pods until we have found it. */
const SUCCESSOR_POLL_MS = 200;

/** Keeps a session with the agent, through lost links and replaced agents. */
export class Link {
  reconnects = 0;
  /** Why there is no session. */
  problem: string | undefined;
  readonly #options: LinkOptions;
  readonly #closing = new AbortController();
  readonly #tunnels = new Set<Mux>();
  readonly #waiting = new Set<() => void>();
  #session: Session | undefined;
  #sessionLeaving = false;

  constructor(options: LinkOptions) {
    this.#options = options;
  }

  /** The session that carries new connections. Its agent may be shutting down. */
  get session(): Session | undefined {
    return this.#session;
  }

  /** Makes one attempt, whose failure is the caller's. After a success the link mends itself until it is closed. */
  async open(signal: AbortSignal): Promise<Session> {
    const session = await this.#greet(await this.#openTunnel(signal));
    void this.#hold(session);
    return session;
  }

  /** Waits up to `ms` for a session. With `lasting`, for one whose agent is not shutting down. */
  async ready(ms: number, { lasting = false } = {}): Promise<Session> {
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
    this.#use(undefined);
  }

  async #hold(first: Session): Promise<void> {
    const { signal } = this.#closing;
    let previous: Session | undefined;
    for (let session: Session | undefined = first; session && !signal.aborted; session = await this.#reconnect()) {
      const held = pause(HELD_MS, signal);
      this.#adopt(session, previous);
      await Promise.race([session.mux.closed, session.leaving]);
      if (this.#session === session) {
        this.#sessionLeaving = true;
        this.#report("The agent is being replaced.");
      }
      previous = session;
      await held;
    }
  }

  #adopt(session: Session, previous: Session | undefined): void {
    const { log, onSession } = this.#options;
    log(`Connected to the agent ${session.welcome.pod}, version ${session.welcome.version}.`);
    if (previous) this.reconnects++;
    this.problem = undefined;
    this.#use(session);
    void session.mux.closed.then((reason) => {
      if (this.#session !== session) return;
      this.#use(undefined);
      this.#report(reason ? messageOf(reason) : "The agent closed the tunnel.");
    });
    void onSession(session)
      .catch((error: unknown) => log(messageOf(error)))
      .then(() => previous && this.#retire(previous.mux));
  }

  async #retire(mux: Mux): Promise<void> {
    const { signal } = this.#closing;
    if (this.#tunnels.has(mux)) await pause(HAND_OVER_MS, signal);
    // The control stream is the last.
    while (mux.streams > 1 && !signal.aborted) await pause(250, signal);
    mux.close();
  }

  async #reconnect(): Promise<Session | undefined> {
    const { signal } = this.#closing;
    const onFailure = (error: unknown): number | undefined => {
      this.#report(messageOf(error));
      return hasStatus(error, 401, 403) || codeOf(error) === "token-refused" ? REFUSED_MS : undefined;
    };
    for (;;) {
      const attempt = (own: AbortSignal): Promise<Mux> => this.#openTunnel(own);
      const gapMs = (): number | undefined => this.#session && SUCCESSOR_POLL_MS;
      const mux = await redial({ attempt, discard: (late) => late.close(), onFailure, gapMs }, signal);
      if (!mux) return undefined;
      try {
        return await this.#greet(mux);
      } catch (error) {
        onFailure(error);
        await pause(HELD_MS, signal);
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

  #greet(mux: Mux): Promise<Session> {
    return greet(mux, { owner: this.#options.owner, keep: this.#options.keep() });
  }

  #use(session: Session | undefined): void {
    this.#session = session;
    this.#sessionLeaving = false;
    for (const wake of this.#waiting) wake();
  }

  #report(problem: string): void {
    if (problem !== this.problem && !this.#closing.signal.aborted) this.#options.log(problem);
    this.problem = problem;
  }
}
