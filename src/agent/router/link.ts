// The agent's end of its link to one router. shared/protocol/router/api.ts describes the protocol.
import type { Duplex } from "node:stream";
import type { PortTaps } from "../../shared/net/http/taps.ts";
import { Mux } from "../../shared/net/multiplexer/multiplexer.ts";
import { resetOnFailure, resetStream } from "../../shared/net/splice.ts";
import {
  type PortConfig,
  ROUTER_API,
  ROUTER_OWNER_API,
  ROUTER_PROTOCOLS,
  type RouterConfig,
  type RouterReport,
} from "../../shared/protocol/router/api.ts";
import { confirmStream, readStreamHeader, writeStreamHeader } from "../../shared/protocol/tunnel/stream-header.ts";
import { within } from "../../shared/util/async.ts";
import { UserError } from "../../shared/util/errors.ts";
import { Peer } from "../../shared/util/rpc.ts";
import { readCopies } from "./copies.ts";

/** One port of a Service, as one of its pods serves it. */
export interface RoutedPort {
  config: PortConfig;
  /** Takes the requests of one caller that matched a rule. `dialApplication` leads back into the caller's pod. */
  accept(stream: Duplex, client: string, dialApplication: () => Promise<Duplex>): void;
  taps(): PortTaps | undefined;
  /** Called with the number of requests that have stayed in the pod. */
  count(requests: number): void;
}

interface LinkOwner {
  /** Finds a port that this router has been asked to serve. A router can send the agent requests for no other. */
  port(id: string): RoutedPort | undefined;
  onReport(report: RouterReport): void;
}

const HELLO_MS = 3000;
/** An agent has a link to each pod, so each link may hold only a little of its memory. */
const LINK_LIMITS = { streams: 2048, unreadBytes: 16 << 20 };

export class RouterLink {
  readonly closed: Promise<unknown>;
  readonly #owner: LinkOwner;
  readonly #mux: Mux;
  readonly #control: Peer<typeof ROUTER_OWNER_API, typeof ROUTER_API>;

  private constructor(transport: Duplex, owner: LinkOwner) {
    this.#owner = owner;
    this.#mux = new Mux(transport, {
      side: "client",
      limits: LINK_LIMITS,
      onStream: resetOnFailure("serving a stream of a router", (stream) => this.#serve(stream)),
    });
    const control = this.#mux.open();
    writeStreamHeader(control, { type: "control" });
    this.#control = new Peer(control, {
      serves: ROUTER_OWNER_API,
      calls: ROUTER_API,
      name: "its router",
      maxMessageBytes: 1 << 20,
      handlers: {
        report: (report) => {
          owner.onReport(report);
          return {};
        },
      },
    });
    this.closed = this.#control.closed.then(() => this.close());
  }

  /** Rejects with the code `frozen` if the router accepts the link and says nothing. */
  static async open(transport: Duplex, owner: LinkOwner): Promise<RouterLink> {
    const link = new RouterLink(transport, owner);
    const silence = (): UserError => new UserError("its router does not respond", { code: "frozen" });
    try {
      await within(HELLO_MS, link.#control.call("hello", { protocols: [...ROUTER_PROTOCOLS] }), silence);
    } catch (error) {
      link.close();
      throw error;
    }
    return link;
  }

  async configure(config: RouterConfig): Promise<void> {
    this.#owner.onReport(await this.#control.call("configure", config));
  }

  /** Connects to the application behind a port of the router's pod. The request does not pass the router's rules. */
  dialApplication(podPort: number): Duplex {
    const stream = this.#mux.open();
    writeStreamHeader(stream, { type: "application", port: podPort });
    return stream;
  }

  close(): void {
    this.#mux.close();
  }

  async #serve(stream: Duplex): Promise<void> {
    const header = await readStreamHeader(stream);
    if (header.type === "tap") return readCopies(stream, () => this.#owner.port(header.id)?.taps());
    const port = header.type === "caller" && this.#owner.port(header.id);
    if (!port) return resetStream(stream);
    confirmStream(stream);
    port.accept(stream, header.client, async () => this.dialApplication(port.config.podPort));
  }
}
