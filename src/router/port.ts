import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Server, type Socket } from "node:net";
import { PortRouter, type PortTable } from "../shared/net/http/port-router.ts";
import { MAX_BYPASSING, RULES_MISSING } from "../shared/protocol/router/api.ts";
import { LEASE_MS } from "../shared/protocol/router/lease.ts";
import { pause } from "../shared/util/async.ts";
import { ignoreError } from "../shared/util/debug-log.ts";
import { codeOf } from "../shared/util/errors.ts";
import { serial } from "../shared/util/serial.ts";
import { Lease } from "./lease.ts";
import { findOldCallers } from "./old-connections.ts";
import { type Binding, podTable } from "./table.ts";

export interface PortOptions {
  podAddress: string;
  /** The pod's default gateway. */
  gateway: string | undefined;
  log(text: string): void;
}

const BACKLOG = 4096;
const CHECK_TIMEOUT_MS = 500;
const OLD_CALLERS_MS = 2000;
const SHUTDOWN_POLL_MS = 25;
/** The application is in the same pod, so a small window costs no speed. It bounds what a slow caller makes us hold. */
const HTTP2_LIMITS = { maxStreams: 1000, streamWindow: 64 << 10 };

/** Serves the callers of one of the pod's ports. */
export class PodPort {
  readonly callers: PortRouter;
  /** While this is set, an attached router takes no new connections, so they go straight to the application. */
  isOverloaded = false;
  /** The addresses of the callers that still hold connections straight to the application. */
  oldCallers: string[] = [];
  readonly #applicationPort: number;
  readonly #options: PortOptions;
  readonly #server: Server;
  /** A sidecar has no lease: the Service's `targetPort` leads to it, so it is always in the path. */
  #lease: Lease | undefined;
  #bindings: Binding[] = [];
  #table: PortTable;
  #isLeased = false;
  #renewedAt = 0;
  #isApplicationUp = false;
  #isTerminating = false;
  #isFollowingOldCallers = false;

  private constructor(applicationPort: number, options: PortOptions) {
    this.#applicationPort = applicationPort;
    this.#options = options;
    this.#table = podTable([], options.gateway);
    this.callers = new PortRouter({
      table: () => this.#table,
      dialPods: () => this.dialApplication(),
      onRequest: (destination) => {
        // The agent counts the requests that it gets.
        for (const binding of this.#bindings) if (!destination || !binding.owns(destination)) binding.requests++;
      },
      log: options.log,
      http2Limits: HTTP2_LIMITS,
    });
    this.#server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => this.#accept(socket));
  }

  static async sidecar(ownPort: number, applicationPort: number, options: PortOptions): Promise<PodPort> {
    const port = new PodPort(applicationPort, options);
    await port.#listen(ownPort);
    return port;
  }

  /** A redirect hides which port the caller dialled, so each port of the pod gets a listener of its own. */
  static async attached(podPort: number, options: PortOptions): Promise<PodPort> {
    const port = new PodPort(podPort, options);
    while (!port.#lease) {
      port.#lease = await Lease.open(podPort, await port.#listen(0)).catch((error: unknown) => {
        port.#server.close();
        return codeOf(error) === "EADDRINUSE" ? undefined : Promise.reject(error);
      });
    }
    return port;
  }

  get bindings(): readonly Binding[] {
    return this.#bindings;
  }

  /** Why new connections do not pass the router, or undefined if they do. */
  get problem(): string | undefined {
    if (!this.#lease || this.#isLeased) return undefined;
    if (this.isOverloaded) return "its router is overloaded";
    if (!this.#isApplicationUp) return `nothing listens on its port ${this.#applicationPort}`;
    return RULES_MISSING;
  }

  /** Whether the router can exit without failing a request to this port. */
  get isFinished(): boolean {
    return !this.#isInPath && this.callers.connections === 0;
  }

  /** Routes by these bindings from now on. With none, an attached router leaves the port's path. */
  use(bindings: Binding[]): Promise<void> {
    this.#bindings = bindings;
    this.#table = podTable(bindings, this.#options.gateway);
    return this.tick();
  }

  /** Renews or releases the lease. It must be called several times a second. */
  readonly tick = serial(async (): Promise<void> => {
    const lease = this.#lease;
    if (!lease) return;
    const isWanted = this.#bindings.length > 0 && !this.isOverloaded;
    // The router accepts every connection, so while it is in the path, a TCP probe cannot see the application fail.
    if (isWanted && !this.#isApplicationUp) await this.#checkApplication();
    if (isWanted && this.#isApplicationUp) {
      // A router that was starved has lost its lease meanwhile, and callers may have connected past it.
      const isNew = !this.#isLeased || performance.now() - this.#renewedAt > LEASE_MS;
      this.#renewedAt = performance.now();
      // Renewing an entry does not change its listener, so one that an earlier router has left must be removed first.
      if (isNew) await lease.release();
      this.#isLeased = await lease.renew();
      if (isNew && this.#isLeased) void this.#followOldCallers();
    } else if (this.#isLeased) {
      await lease.release();
      this.#isLeased = false;
    }
    if (this.callers.draining === isWanted) this.callers.draining = !isWanted;
  });

  /** Dials the pod's own address, because some applications trust a caller that comes from loopback. */
  async dialApplication(signal?: AbortSignal): Promise<Socket> {
    const to = { host: this.#options.podAddress, port: this.#applicationPort };
    const socket = connect({ ...to, allowHalfOpen: true, noDelay: true, ...(signal && { signal }) });
    try {
      await once(socket, "connect");
    } catch (error) {
      if (codeOf(error) === "ECONNREFUSED") this.#isApplicationUp = false;
      throw error;
    }
    this.#isApplicationUp = true;
    return socket;
  }

  /**
   * A terminating application may serve for a while yet. Callers are asked to move away after their next response, and
   * the idle ones are closed when the application stops listening, as it would have closed them itself.
   */
  async endWithApplication(): Promise<void> {
    if (this.#isTerminating) return;
    this.#isTerminating = true;
    this.callers.draining = true;
    do {
      await this.#checkApplication();
      if (!this.#isApplicationUp) this.callers.closeIdle();
      await pause(SHUTDOWN_POLL_MS);
    } while (!this.isFinished);
  }

  close(): void {
    this.#server.close();
    this.#lease?.close();
    this.#lease = undefined;
    this.#isApplicationUp = false;
    this.callers.close();
  }

  get #isInPath(): boolean {
    return this.#lease ? this.#isLeased : this.#isApplicationUp;
  }

  async #listen(port: number): Promise<number> {
    await once(this.#server.listen({ port, backlog: BACKLOG }), "listening");
    // Running out of file descriptors fails one accept, and must not end the process.
    this.#server.on("error", ignoreError("accepting a connection"));
    return (this.#server.address() as AddressInfo).port;
  }

  #accept(socket: Socket): void {
    // A connection that sends nothing is a TCP probe, so it is repeated to the application.
    socket.once("close", () => {
      if (socket.bytesRead === 0) void this.#checkApplication().then(this.tick);
    });
    this.callers.accept(socket);
  }

  /** Reading the kernel's table of sockets is costly, so this stops once no old connection is left. */
  async #followOldCallers(): Promise<void> {
    if (this.#isFollowingOldCallers) return;
    this.#isFollowingOldCallers = true;
    do {
      // The first pause lets the short connections end that were under way when the lease began.
      await pause(OLD_CALLERS_MS);
      this.oldCallers = this.#isLeased ? (await findOldCallers(this.#applicationPort)).slice(0, MAX_BYPASSING) : [];
    } while (this.oldCallers.length > 0);
    this.#isFollowingOldCallers = false;
  }

  async #checkApplication(): Promise<void> {
    const ignore = ignoreError("checking that the application listens");
    const socket = await this.dialApplication(AbortSignal.timeout(CHECK_TIMEOUT_MS)).catch(ignore);
    socket?.on("error", ignore).destroy();
  }
}
