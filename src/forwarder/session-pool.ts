import type { Duplex } from "node:stream";
import type { KubeClient } from "../shared/kube/client/client.ts";
import type { Pod } from "../shared/kube/objects.ts";
import { forwardByChannels, openSpdySession } from "../shared/kube/port-forward/port-forward.ts";
import type { SpdySession } from "../shared/kube/port-forward/spdy-session.ts";
import { ignoreError } from "../shared/util/debug-log.ts";

/** How many idle sessions are kept open once connections are being made. Before the first connection it is one. */
const SPARES = 2;
const MAX_IDLE = 64;
const SURPLUS_MS = 30_000;

export interface PodConnection {
  stream: Duplex;
  /** Call this when the client will send no more. The session may then be used for the next connection. */
  release(): void;
}

/**
 * A pool of port-forward sessions to one pod. Each connection has a session to itself, so that none can stall another.
 * Sessions are opened in advance and reused, so that a new connection seldom waits for a handshake.
 */
export class PodSessionPool {
  readonly #client: KubeClient;
  readonly #pod: Pod["metadata"];
  /** The idle sessions. The most recently used comes last. */
  readonly #idle: { session: SpdySession; since: number }[] = [];
  readonly #retired = new AbortController();
  #speaksSpdy = true;
  #preparing = 0;

  constructor(client: KubeClient, pod: Pod) {
    this.#client = client;
    this.#pod = pod.metadata;
  }

  /** Closes stale sessions, and makes sure that one idle session is open. Rejects if none can be opened. */
  async maintain(): Promise<void> {
    for (const [index, { session, since }] of [...this.#idle.entries()].reverse()) {
      const isSurplus = this.#idle.length > SPARES && performance.now() - since > SURPLUS_MS;
      if (session.isReusable && !isSurplus) continue;
      this.#idle.splice(index, 1);
      session.closeWhenIdle();
    }
    if (this.#idle.length === 0) await this.#prepare();
  }

  async open(port: number, signal: AbortSignal): Promise<PodConnection> {
    const session = this.#takeIdle() ?? (await this.#openSession(signal));
    if (!session) {
      const { namespace, name } = this.#pod;
      const stream = await forwardByChannels(this.#client, { namespace, pod: name, signal }, port);
      return { stream, release: () => {} };
    }
    const stream = session.open(port);
    // If this failure lasts, the next call of `open` or `maintain` reports it.
    if (this.#idle.length + this.#preparing < SPARES)
      this.#prepare().catch(ignoreError("opening a spare port-forward session"));
    let released = false;
    const release = (): void => {
      if (!released) this.#keep(session);
      released = true;
    };
    return { stream: stream.once("close", release), release };
  }

  /** Closes the idle sessions. Open connections continue. */
  retire(): void {
    this.#retired.abort();
    for (const { session } of this.#idle.splice(0)) session.closeWhenIdle();
  }

  #takeIdle(): SpdySession | undefined {
    for (let spare = this.#idle.pop(); spare; spare = this.#idle.pop()) {
      if (spare.session.isReusable) return spare.session;
      spare.session.closeWhenIdle();
    }
    return undefined;
  }

  #keep(session: SpdySession): void {
    if (this.#retired.signal.aborted || !session.isReusable || this.#idle.length >= MAX_IDLE) session.closeWhenIdle();
    else this.#idle.push({ session, since: performance.now() });
  }

  async #prepare(): Promise<void> {
    this.#preparing++;
    try {
      const session = await this.#openSession(this.#retired.signal);
      if (session) this.#keep(session);
    } finally {
      this.#preparing--;
    }
  }

  /**
   * Resolves to undefined if the API server offers only WebSocket channels, which need a WebSocket for each connection.
   */
  async #openSession(signal: AbortSignal): Promise<SpdySession | undefined> {
    if (!this.#speaksSpdy) return undefined;
    const { namespace, name } = this.#pod;
    const session = await openSpdySession(this.#client, { namespace, pod: name, signal });
    if (!session) this.#speaksSpdy = false;
    return session;
  }
}
