import type { Duplex } from "node:stream";
import { Mux } from "../shared/net/multiplexer/mux.ts";
import { reset, splice } from "../shared/net/splice.ts";
import type { RelayState } from "../shared/protocol/gateway/gate-protocol.ts";
import type { Grant } from "../shared/protocol/gateway/grant.ts";
import {
  AGENT_API,
  FEATURES,
  LAPTOP_API,
  MAX_CONTROL_MESSAGE_BYTES,
  PROTOCOLS,
} from "../shared/protocol/tunnel/messages.ts";
import { confirm, readHeader, refuse, type StreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { UserError } from "../shared/util/errors.ts";
import { VERSION } from "../shared/util/package.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";
import type { Diversions } from "./intercept/diversions.ts";
import type { Intercepts } from "./intercept/intercepts.ts";
import type { Routes } from "./intercept/routes.ts";
import type { Laptop } from "./laptop.ts";
import { guarded, mayOpen } from "./outbound/guard.ts";
import type { Outbound } from "./outbound/outbound.ts";
import type { ServiceFeed } from "./outbound/service-feed.ts";
import { spliceUdp } from "./outbound/udp-dial.ts";
import { answerPreviewCall } from "./preview/calls.ts";
import type { Previews } from "./preview/previews.ts";
import { answerSandboxCall } from "./sandbox/calls.ts";
import type { Sandboxes } from "./sandbox/sandboxes.ts";
import type { Setting } from "./setting.ts";
import type { Taps } from "./traffic/taps.ts";

/** What all of an agent's sessions share. */
export interface Parts {
  setting: Setting;
  routes: Routes;
  diversions: Diversions;
  intercepts: Intercepts;
  outbound: Outbound;
  sandboxes: Sandboxes;
  previews: Previews;
  taps: Taps;
  services: ServiceFeed;
  relayState(): RelayState;
  isLeaving(): boolean;
}

/** One tunnel, from the agent's side. */
export class Session {
  readonly tunnel: Mux;
  readonly #parts: Parts;
  readonly #grant: Grant | undefined;
  #control: Peer<typeof AGENT_API, typeof LAPTOP_API> | undefined;
  #laptop: Laptop | undefined;

  constructor(carrier: Duplex, parts: Parts, grant?: Grant) {
    this.#parts = parts;
    this.#grant = grant;
    this.tunnel = new Mux(carrier, {
      side: "server",
      onStream: (stream) => void this.#serve(stream).catch(() => reset(stream)),
    });
  }

  goAway(): void {
    this.#control?.call("goaway", {}).catch(() => {});
  }

  async #serve(stream: Duplex): Promise<void> {
    const header = await readHeader(stream);
    if (!mayOpen(header, this.#grant)) return reset(stream);
    if (header.type === "dial") return this.#dial(stream, header);
    if (header.type === "udp") return this.#dialUdp(stream, header);
    if (header.type !== "control" || this.#control) return reset(stream);
    this.#control = new Peer(stream, {
      serves: AGENT_API,
      handlers: guarded(this.#handlers(), this.#grant),
      calls: LAPTOP_API,
      name: "the laptop",
      maxMessageBytes: MAX_CONTROL_MESSAGE_BYTES,
    });
    await this.#control.closed;
    this.tunnel.close();
  }

  async #dial(stream: Duplex, header: Extract<StreamHeader, { type: "dial" }>): Promise<void> {
    try {
      const socket = await this.#parts.outbound.connect(header.host, header.port, { forTunnel: true });
      if (header.confirm) confirm(stream);
      splice(stream, socket);
    } catch (error) {
      if (!header.confirm) throw error;
      refuse(stream, error);
    }
  }

  async #dialUdp(stream: Duplex, { host, port }: Extract<StreamHeader, { type: "udp" }>): Promise<void> {
    try {
      const socket = await this.#parts.outbound.connectUdp(host, port);
      confirm(stream);
      spliceUdp(stream, socket);
    } catch (error) {
      refuse(stream, error);
    }
  }

  #handlers(): Handlers<typeof AGENT_API> {
    const { setting, routes, diversions, intercepts, taps } = this.#parts;
    return {
      hello: ({ protocols, version, owner, keep }) => {
        this.#demandServing();
        const protocol = PROTOCOLS.findLast((each) => protocols.includes(each));
        if (protocol === undefined) {
          throw new UserError(`The agent (${VERSION}) and this devtunnel (${version}) have no protocol in common.`, {
            hint: "Upgrade the older one; `devtunnel agent install` upgrades the agent.",
          });
        }
        if (owner) this.#laptop ??= intercepts.attach(owner, this.tunnel, keep);
        const { pod, namespaces, clusterDomain } = setting;
        const kept = this.#laptop ? routes.of(this.#laptop).map(({ spec }) => spec.id) : [];
        const agent = { version: VERSION, pod: pod.name, namespace: pod.namespace, features: [...FEATURES] };
        return { protocol, ...agent, namespaces, clusterDomain, kept };
      },
      intercept: (request, { signal }) =>
        this.#unlessLeaving(() => intercepts.add(this.#owner(), request, signal, this.#parts.outbound)),
      leave: async ({ ids }) => {
        const leaving = new Set(ids);
        return {
          warnings: await intercepts.remove(routes.of(this.#owner()).filter(({ spec }) => leaving.has(spec.id))),
        };
      },
      list: () => ({
        routes: routes.list().map((route) => intercepts.report(route, this.#laptop)),
        diversions: diversions.list().flatMap((each) => (each.isRestored && !each.enabled ? [] : each.report())),
        taps: taps.list(this.#laptop),
      }),
      tap: (request, { signal }) =>
        this.#unlessLeaving(() =>
          taps.add({ laptop: this.#owner(), tunnel: this.tunnel, grant: this.#grant, signal }, request),
        ),
      untap: async ({ ids }) => ({ warnings: await taps.end(this.#owner(), ids) }),
      enable: (request) =>
        this.#unlessLeaving(async () => {
          const { name } = this.#owner();
          const diverted = await diversions.divert(await diversions.find(request), request, (diversion) => {
            const { enabled } = diversion;
            diversion.enabled = true;
            return () => {
              diversion.enabled = enabled;
            };
          });
          setting.log(`${name}: enabled ${request.service}.${request.namespace}`);
          return diverted;
        }),
      disable: async (service) => {
        this.#demandServing();
        const { name } = this.#owner();
        const diversion = diversions.get(service);
        const wasEnabled = diversion?.enabled ?? false;
        if (diversion && wasEnabled) {
          diversion.enabled = false;
          setting.log(`${name}: disabled ${service.service}.${service.namespace}`);
          const warning = await diversion.release();
          if (warning) throw new UserError(warning);
        } else await diversions.find(service);
        return { wasEnabled, routes: routes.countOn(service) };
      },
      examine: async ({ namespace }) => ({ obstacles: await diversions.examine(namespace) }),
      services: this.#parts.services.reader(),
      relay: this.#parts.relayState,
      previews: (envelope, context) => {
        this.#demandServing();
        const caller = { grant: this.#grant, reader: this.#laptop, owner: () => this.#owner() };
        return answerPreviewCall(this.#parts.previews, caller, envelope, context);
      },
      sandboxes: (envelope, context) => {
        const caller = { grant: this.#grant, reader: this.#laptop, owner: () => this.#owner() };
        return this.#unlessLeaving(() => answerSandboxCall(this.#parts.sandboxes, caller, envelope, context));
      },
    };
  }

  #owner(): Laptop {
    if (!this.#laptop) throw new UserError("Only a session that said hello with an owner may change anything.");
    return this.#laptop;
  }

  /** What was done while the agent began to shut down does not last, so that too is refused. */
  async #unlessLeaving<T>(work: () => Promise<T>): Promise<T> {
    this.#demandServing();
    return work().finally(() => this.#demandServing());
  }

  #demandServing(): void {
    if (this.#parts.isLeaving()) throw new UserError("The agent is shutting down.", { code: "agent-leaving" });
  }
}
