import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { endianness } from "node:os";
import { LISTENER_ADDRESS, markerAddress } from "../../shared/protocol/helper/addresses.ts";
import type { Redirect } from "../../shared/protocol/helper/api.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { codeOf } from "../../shared/util/errors.ts";
import {
  ACCEPTED_SOCKETS,
  type AcceptConnection,
  type AddressedTarget,
  type HelperPeer,
  type NameListeners,
} from "./listeners.ts";
import type { SkippedName } from "./plan.ts";

/** Keep-alives stop conntrack from forgetting a half-closed connection, which it does after a minute of silence. */
const KEEP_ALIVE = { keepAlive: true, keepAliveInitialDelay: 20_000 };
const BACKLOG = 4096;
const PROBE_MS = 1000;
const MAX_LEARNED = 1024;

const ignoreSocketError = ignoreError("serving a connection to a cluster name");

type MarkedDestination = Redirect & { host: string };

/**
 * Serves all names with a single listener. The root helper's firewall rules redirect each connection to it, and rewrite
 * the connection's source to a marker address that tells which address and port were dialled.
 */
export class RedirectedListeners implements NameListeners {
  readonly #helper: HelperPeer;
  readonly #accept: AcceptConnection;
  readonly #onLearned: () => void;
  readonly #server = createServer({ ...ACCEPTED_SOCKETS, ...KEEP_ALIVE }, (socket) => void this.#receive(socket));
  readonly #byMarker = new Map<string, MarkedDestination>();
  /**
   * The ports that callers have dialled on Services that declare none. Each gets a marker of its own, so that later
   * connections need no look-up in /proc.
   */
  readonly #learned: { address: string; port: number }[] = [];
  #nextMarker = 0;
  #loaded: string | undefined;

  /** `onLearned` is called when a new port has been seen. The caller should then call `set` again. */
  constructor(helper: HelperPeer, accept: AcceptConnection, onLearned: () => void) {
    this.#helper = helper;
    this.#accept = accept;
    this.#onLearned = onLearned;
    this.#server.on("error", ignoreError("listening for cluster names"));
  }

  async set(targets: readonly AddressedTarget[]): Promise<{ served: AddressedTarget[]; skipped: SkippedName[] }> {
    if (!this.#server.listening) await once(this.#server.listen(0, LISTENER_ADDRESS, BACKLOG), "listening");
    const redirects = this.#assignMarkers(targets).map(({ address, port, marker }) => ({ address, port, marker }));
    const rules = JSON.stringify(redirects);
    if (rules !== this.#loaded) {
      this.#loaded = undefined;
      await this.#helper.call("redirect", { gatePort: this.#port, redirects });
      this.#loaded = rules;
    }
    return { served: [...targets], skipped: [] };
  }

  /**
   * Our rules reject a connection made straight to the listener. If one gets through, a reload of the firewall has
   * removed them.
   */
  async needsRepair(): Promise<boolean> {
    if (!this.#server.listening) return false;
    const probe = connect({ host: LISTENER_ADDRESS, port: this.#port });
    // The listener resets a connection that has no marker, sometimes before the probe has seen it open.
    const gotThrough = await once(probe, "connect", { signal: AbortSignal.timeout(PROBE_MS) }).then(
      () => true,
      (error: unknown) => codeOf(error) === "ECONNRESET",
    );
    if (gotThrough) this.#loaded = undefined;
    probe.destroy();
    return this.#loaded === undefined;
  }

  close(): void {
    this.#server.close();
  }

  get #port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  /**
   * A destination keeps its marker, and a freed marker is reused last. Otherwise a connection that is being opened
   * while the rules change could be sent to the wrong Service.
   */
  #assignMarkers(targets: readonly AddressedTarget[]): MarkedDestination[] {
    const keyOf = ({ address, port }: Omit<Redirect, "marker">): string => `${address}:${port}`;
    const wanted = targets.flatMap(({ address, host, ports }) =>
      (ports.length > 0 ? ports : [...this.#learnedPorts(address), undefined]).map((port) => ({ address, host, port })),
    );
    const keys = new Set(wanted.map(keyOf));
    const markers = new Map<string, string>();
    for (const [marker, destination] of this.#byMarker) {
      if (keys.has(keyOf(destination))) markers.set(keyOf(destination), marker);
      else this.#byMarker.delete(marker);
    }
    return wanted.map((unmarked) => {
      const destination = { ...unmarked, marker: markers.get(keyOf(unmarked)) ?? this.#freeMarker() };
      this.#byMarker.set(destination.marker, destination);
      return destination;
    });
  }

  #freeMarker(): string {
    while (this.#byMarker.has(markerAddress(this.#nextMarker))) this.#nextMarker++;
    return markerAddress(this.#nextMarker++);
  }

  async #receive(socket: Socket): Promise<void> {
    socket.on("error", ignoreSocketError);
    const destination = this.#byMarker.get(socket.remoteAddress ?? "");
    const port = destination && (destination.port ?? (await this.#learnPort(socket, destination.address)));
    if (destination && port) this.#accept(socket, destination.host, port);
    else socket.resetAndDestroy();
  }

  #learnedPorts(address: string): number[] {
    return this.#learned.filter((learned) => learned.address === address).map(({ port }) => port);
  }

  async #learnPort(socket: Socket, address: string): Promise<number | undefined> {
    const port = await dialledPort(socket.remotePort ?? 0, address);
    if (port && this.#learned.length < MAX_LEARNED && !this.#learnedPorts(address).includes(port)) {
      this.#learned.push({ address, port });
      this.#onLearned();
    }
    return port;
  }
}

/** The socket states ESTABLISHED, FIN_WAIT1 and FIN_WAIT2. The caller may already have finished sending. */
const OPEN_STATES = "0[145]";

/**
 * Finds the port that the local socket with `sourcePort` dialled on `address`. Linux's table of sockets shows the
 * destination as it was before the redirect. Reading the table takes milliseconds, so this is used only for Services
 * that declare no ports.
 */
export async function dialledPort(sourcePort: number, address: string): Promise<number | undefined> {
  const bytes = Buffer.from(address.split(".").map(Number));
  const remote = (endianness() === "LE" ? bytes.reverse() : bytes).toString("hex");
  const local = sourcePort.toString(16).padStart(4, "0");
  const row = new RegExp(`:${local} [0-9a-f]*${remote}:([0-9a-f]{4}) ${OPEN_STATES} `, "gi");
  // Java dials IPv4 addresses from IPv6 sockets. A table that changes while it is read can lose a row, so look twice.
  for (const table of ["tcp", "tcp6", "tcp", "tcp6"]) {
    const rows = (await readFile(`/proc/net/${table}`, "latin1").catch(ignoreError("reading the socket table"))) ?? "";
    const [port, other] = new Set(Array.from(rows.matchAll(row), ([, hex = ""]) => Number.parseInt(hex, 16)));
    if (port !== undefined) return other === undefined ? port : undefined;
  }
  return undefined;
}
