import type { Duplex } from "node:stream";
import type { KubeClient } from "../shared/kube/client/client.ts";
import type { Pod } from "../shared/kube/objects.ts";
import { forwardByChannels, openSpdySession } from "../shared/kube/port-forward/port-forward.ts";
import type { SpdySession } from "../shared/kube/port-forward/spdy-session.ts";

/** How many sessions are kept ready once connections are being made. Until then it is one. */
const SPARES = 2;
const MAX_IDLE = 64;
const SURPLUS_MS = 30_000;

export interface PodConnection {
  stream: Duplex;
  /** Says that the client will send no more, so that the session may serve the next. */
  release(): void;
}

/**
 * The way to one pod's ports. Each connection has a session to itself, so that none can stall another. Sessions are
 * opened ahead and used again, so that a new connection seldom waits for a handshake.
 */
export class PodSessionPool {
  readonly #client: KubeClient;
  readonly #pod: Pod["metadata"];
  /** The most recently used come last. */
  readonly #idle: { session: SpdySession; since: number }[] = [];
  readonly #retired = new AbortController();
  #speaksSpdy = true;
  #preparing = 0;

  constructor(client: KubeClient, pod: Pod) {
    this.#client = client;
    this.#pod = pod.metadata;
  }

  /** Drops what has gone stale, and makes sure of one spare session. Rejects if the cluster gives none. */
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
    // The next `open` or `tend` reports a failure.
    if (this.#idle.length + this.#preparing < SPARES) this.#prepare().catch(() => {});
    let released = false;
    const release = (): void => {
      if (!released) this.#keep(session);
      released = true;
    };
    return { stream: stream.once("close", release), release };
  }

  /** Open connections go on. */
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

  /** Nothing where the API server has only the older protocol, in which a WebSocket is one connection to the pod. */
  async #openSession(signal: AbortSignal): Promise<SpdySession | undefined> {
    if (!this.#speaksSpdy) return undefined;
    const { namespace, name } = this.#pod;
    const session = await openSpdySession(this.#client, { namespace, pod: name, signal });
    if (!session) this.#speaksSpdy = false;
    return session;
  }
}
