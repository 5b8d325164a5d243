import type { Duplex } from "node:stream";
import { Mux } from "../shared/net/multiplexer/multiplexer.ts";
import { resetOnFailure, resetStream, splice } from "../shared/net/splice.ts";
import type { RelayState } from "../shared/protocol/gateway/api.ts";
import type { Grant } from "../shared/protocol/gateway/grant.ts";
import {
  AGENT_API,
  FEATURES,
  LAPTOP_API,
  MAX_CONTROL_MESSAGE_BYTES,
  PROTOCOLS,
} from "../shared/protocol/tunnel/messages.ts";
import {
  confirmStream,
  readStreamHeader,
  refuseStream,
  type StreamHeader,
} from "../shared/protocol/tunnel/stream-header.ts";
import { ignoreError } from "../shared/util/debug-log.ts";
import { UserError } from "../shared/util/errors.ts";
import { VERSION } from "../shared/util/package.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";
import type { AgentContext } from "./context.ts";
import { mayOpenStream, restrictHandlers } from "./grant-guard.ts";
import type { Diversions } from "./intercept/diversions.ts";
import type { Intercepts } from "./intercept/intercepts.ts";
import type { RouteRegistry } from "./intercept/routes.ts";
import type { Laptop, TunnelCaller } from "./laptop.ts";
import type { OutboundDialer } from "./outbound/outbound.ts";
import type { ServiceFeed } from "./outbound/service-feed.ts";
import { spliceUdp } from "./outbound/udp-dial.ts";
import { handlePreviewCall } from "./preview/calls.ts";
import type { Previews } from "./preview/previews.ts";
import { handleSandboxCall } from "./sandbox/calls.ts";
import type { Sandboxes } from "./sandbox/sandboxes.ts";
import type { AgentTaps } from "./traffic/taps.ts";

/**
 * The parts of the agent that a session calls. All sessions share them, except that a token may get its own `outbound`.
 */
export interface SessionDependencies {
  context: AgentContext;
  routes: RouteRegistry;
  diversions: Diversions;
  intercepts: Intercepts;
  outbound: OutboundDialer;
  sandboxes: Sandboxes;
  previews: Previews;
  taps: AgentTaps;
  services: ServiceFeed;
  relayState(): RelayState;
  isShuttingDown(): boolean;
}

/** The agent's end of one tunnel. It serves the streams that the laptop opens, and handles the calls of AGENT_API. */
export class LaptopSession {
  readonly tunnel: Mux;
  readonly #dependencies: SessionDependencies;
  readonly #grant: Grant | undefined;
  #control: Peer<typeof AGENT_API, typeof LAPTOP_API> | undefined;
  #laptop: Laptop | undefined;

  constructor(transport: Duplex, dependencies: SessionDependencies, grant?: Grant) {
    this.#dependencies = dependencies;
    this.#grant = grant;
    this.tunnel = new Mux(transport, {
      side: "server",
      onStream: resetOnFailure("serving a tunnel stream", (stream) => this.#serve(stream)),
    });
  }

  /** Tells the laptop that this agent is shutting down, so that it connects to the next one. */
  goAway(): void {
    this.#control?.call("goaway", {}).catch(ignoreError("telling a laptop that the agent is shutting down"));
  }

  async #serve(stream: Duplex): Promise<void> {
    const header = await readStreamHeader(stream);
    if (!mayOpenStream(header, this.#grant)) return resetStream(stream);
    if (header.type === "dial") return this.#dial(stream, header);
    if (header.type === "udp") return this.#dialUdp(stream, header);
    if (header.type !== "control" || this.#control) return resetStream(stream);
    this.#control = new Peer(stream, {
      serves: AGENT_API,
      handlers: restrictHandlers(this.#handlers(), this.#grant),
      calls: LAPTOP_API,
      name: "the laptop",
      maxMessageBytes: MAX_CONTROL_MESSAGE_BYTES,
    });
    await this.#control.closed;
    this.tunnel.close();
  }

  async #dial(stream: Duplex, header: Extract<StreamHeader, { type: "dial" }>): Promise<void> {
    try {
      const socket = await this.#dependencies.outbound.connect(header.host, header.port, { forTunnel: true });
      if (header.confirm) confirmStream(stream);
      splice(stream, socket);
    } catch (error) {
      if (!header.confirm) throw error;
      refuseStream(stream, error);
    }
  }

  async #dialUdp(stream: Duplex, { host, port }: Extract<StreamHeader, { type: "udp" }>): Promise<void> {
    try {
      const socket = await this.#dependencies.outbound.connectUdp(host, port);
      confirmStream(stream);
      spliceUdp(stream, socket);
    } catch (error) {
      refuseStream(stream, error);
    }
  }

  #handlers(): Handlers<typeof AGENT_API> {
    const { context, routes, diversions, intercepts, taps } = this.#dependencies;
    return {
      hello: ({ protocols, version, owner, keep }) => {
        this.#requireServing();
        const protocol = PROTOCOLS.findLast((each) => protocols.includes(each));
        if (protocol === undefined) {
          throw new UserError(`The agent (${VERSION}) and this devtunnel (${version}) have no protocol in common.`, {
            hint: "Upgrade the older one; `devtunnel agent install` upgrades the agent.",
          });
        }
        if (owner) this.#laptop ??= intercepts.attach(owner, this.tunnel, keep);
        const { pod, namespaces, clusterDomain } = context;
        const kept = this.#laptop ? routes.of(this.#laptop).map(({ spec }) => spec.id) : [];
        const agent = { version: VERSION, pod: pod.name, namespace: pod.namespace, features: [...FEATURES] };
        return { protocol, ...agent, namespaces, clusterDomain, kept };
      },
      intercept: (request, { signal }) =>
        this.#unlessShuttingDown(() =>
          intercepts.add(this.#requireLaptop(), request, signal, this.#dependencies.outbound),
        ),
      leave: async ({ ids }) => {
        const leaving = new Set(ids);
        return {
          warnings: await intercepts.remove(
            routes.of(this.#requireLaptop()).filter(({ spec }) => leaving.has(spec.id)),
          ),
        };
      },
      list: () => ({
        routes: routes.list().map((route) => intercepts.report(route, this.#laptop)),
        diversions: diversions.list().flatMap((each) => (each.isRestored && !each.enabled ? [] : each.report())),
        taps: taps.list(this.#laptop),
      }),
      tap: (request, { signal }) =>
        this.#unlessShuttingDown(() =>
          taps.add({ laptop: this.#requireLaptop(), tunnel: this.tunnel, grant: this.#grant, signal }, request),
        ),
      untap: async ({ ids }) => ({ warnings: await taps.end(this.#requireLaptop(), ids) }),
      enable: (request) =>
        this.#unlessShuttingDown(async () => {
          const { name } = this.#requireLaptop();
          const diverted = await diversions.divert(await diversions.find(request), request, (diversion) => {
            const { enabled } = diversion;
            diversion.enabled = true;
            return () => {
              diversion.enabled = enabled;
            };
          });
          context.log(`${name}: enabled ${request.service}.${request.namespace}`);
          return diverted;
        }),
      disable: async (service) => {
        this.#requireServing();
        const { name } = this.#requireLaptop();
        const diversion = diversions.get(service);
        const wasEnabled = diversion?.enabled ?? false;
        if (diversion && wasEnabled) {
          diversion.enabled = false;
          context.log(`${name}: disabled ${service.service}.${service.namespace}`);
          const warning = await diversion.release();
          if (warning) throw new UserError(warning);
        } else await diversions.find(service);
        return { wasEnabled, routes: routes.countOn(service) };
      },
      examine: async ({ namespace }) => ({ obstacles: await diversions.examine(namespace) }),
      services: this.#dependencies.services.reader(),
      relay: this.#dependencies.relayState,
      previews: (envelope, call) => {
        this.#requireServing();
        return handlePreviewCall(this.#dependencies.previews, this.#caller(), envelope, call);
      },
      sandboxes: (envelope, call) =>
        this.#unlessShuttingDown(() => handleSandboxCall(this.#dependencies.sandboxes, this.#caller(), envelope, call)),
    };
  }

  #caller(): TunnelCaller {
    return { grant: this.#grant, laptop: this.#laptop, requireLaptop: () => this.#requireLaptop() };
  }

  #requireLaptop(): Laptop {
    if (!this.#laptop) throw new UserError("Only a session that said hello with an owner may change anything.");
    return this.#laptop;
  }

  /** Runs a call, and fails it if the agent is shutting down before or after, since its work would not last then. */
  async #unlessShuttingDown<T>(work: () => Promise<T>): Promise<T> {
    this.#requireServing();
    return work().finally(() => this.#requireServing());
  }

  #requireServing(): void {
    if (this.#dependencies.isShuttingDown())
      throw new UserError("The agent is shutting down.", { code: "agent-leaving" });
  }
}
