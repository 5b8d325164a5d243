// The router's end of one agent's link. shared/protocol/router/api.ts describes the protocol.
import type { Duplex } from "node:stream";
import type { RouteTarget } from "../shared/net/http/port-router.ts";
import { Mux } from "../shared/net/multiplexer/multiplexer.ts";
import { RouteTable } from "../shared/net/routing/route-table.ts";
import { resetOnFailure, resetStream, splice } from "../shared/net/splice.ts";
import {
  type KeyedRule,
  type PortConfig,
  ROUTER_API,
  ROUTER_OWNER_API,
  ROUTER_PROTOCOLS,
  type RouterConfig,
  type RouterReport,
} from "../shared/protocol/router/api.ts";
import { RequestCopier, TapStreamWriter } from "../shared/protocol/traffic/tap-writer.ts";
import { readStreamHeader, waitForConfirmation, writeStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { within } from "../shared/util/async.ts";
import { ignoreError } from "../shared/util/debug-log.ts";
import { UserError } from "../shared/util/errors.ts";
import { VERSION } from "../shared/util/package.ts";
import { Peer } from "../shared/util/rpc.ts";
import type { PodPort } from "./port.ts";
import type { Binding } from "./table.ts";

/** What a link needs of its router. */
interface LinkHost {
  ports: ReadonlyMap<number, PodPort>;
  /** Makes the ports follow the bindings of all links. */
  applyConfigs(): Promise<void>;
  /** Returns whether the router is now ending. */
  stop(): boolean;
  isEnding(): boolean;
}

/** If the agent has not accepted a connection after this long, its request goes to the application. */
const CONFIRM_MS = 3000;
/** These bound the memory that keyed requests take. Past the limit of streams, a request goes to the application. */
const LINK_LIMITS = { streams: 1024, unreadBytes: 16 << 20 };
/** The bytes of copies that may wait for all agents together. Past that, copies are cut or dropped. */
const copyBudget = { bytes: 12 << 20 };

export class AgentLink {
  readonly closed: Promise<void>;
  /** After the link is lost these remain, without their routes, so that the ports stay on the router for a while. */
  bindings: Binding[] = [];
  readonly #host: LinkHost;
  readonly #mux: Mux;
  #control: Peer<typeof ROUTER_API, typeof ROUTER_OWNER_API> | undefined;
  /** A route must stay the same object from one config to the next, or its callers' upstreams would be closed. */
  #routes = new Map<string, RouteTarget>();
  readonly #writers = new Map<string, TapStreamWriter>();
  #lastReport = "";
  #isReporting = false;

  constructor(transport: Duplex, host: LinkHost) {
    this.#host = host;
    this.#mux = new Mux(transport, {
      side: "server",
      limits: LINK_LIMITS,
      onStream: resetOnFailure("serving a stream of the agent", (stream) => this.#serve(stream)),
    });
    this.closed = this.#mux.closed.then(() => {
      this.#control = undefined;
      const lost = { isLinked: false, routes: [], liveKeys: new Set<string>(), copy: undefined };
      this.bindings = this.bindings.map((binding) => ({ ...binding, ...lost }));
    });
  }

  /** Sends a report if anything in it is new. An agent that does not respond gets only one. */
  reportChanges(): void {
    if (!this.#control || this.#isReporting) return;
    const report = this.#takeReport();
    const text = JSON.stringify(report);
    if (text === this.#lastReport && report.ports.every(({ requests }) => requests === 0)) return;
    this.#lastReport = text;
    this.#isReporting = true;
    void this.#control
      .call("report", report)
      .catch(ignoreError("reporting to the agent"))
      .then(() => {
        this.#isReporting = false;
      });
  }

  close(): void {
    this.#mux.close();
  }

  async #serve(stream: Duplex): Promise<void> {
    const header = await readStreamHeader(stream);
    const port = header.type === "application" ? this.#host.ports.get(header.port) : undefined;
    if (port) return splice(stream, await port.dialApplication());
    if (header.type !== "control" || this.#control) return resetStream(stream);
    this.#control = new Peer(stream, {
      serves: ROUTER_API,
      calls: ROUTER_OWNER_API,
      name: "the agent",
      handlers: {
        hello: ({ protocols }) => {
          const protocol = ROUTER_PROTOCOLS.findLast((each) => protocols.includes(each));
          if (protocol === undefined) throw new UserError(`its router (${VERSION}) shares no protocol with the agent`);
          return { protocol, version: VERSION };
        },
        configure: (config) => this.#configure(config),
        stop: () => ({ isStopping: this.#host.stop() }),
      },
    });
    await this.#control.closed;
    this.#mux.close();
  }

  async #configure({ ports, liveKeys }: RouterConfig): Promise<RouterReport> {
    if (this.#host.isEnding()) throw new UserError("its router is ending");
    const [earlier, earlierRoutes] = [this.bindings, this.#routes];
    const keys = new Set(liveKeys);
    this.#routes = new Map();
    this.bindings = ports.map((config): Binding => {
      const routes = config.routes.map((keyed) => {
        const identity = JSON.stringify([config.id, keyed]);
        const route = earlierRoutes.get(identity) ?? this.#routeTo(config.id, keyed);
        this.#routes.set(identity, route);
        return route;
      });
      const own = new Set(routes);
      const requests = earlier.find(({ id }) => id === config.id)?.requests ?? 0;
      const owns = (route: RouteTarget): boolean => own.has(route);
      return { ...config, isLinked: true, routes, liveKeys: keys, requests, owns, copy: this.#copier(config) };
    });
    for (const [id, writer] of this.#writers) {
      if (this.bindings.some((each) => each.id === id && each.copy)) continue;
      writer.end();
      this.#writers.delete(id);
    }
    await this.#host.applyConfigs();
    this.#lastReport = "";
    return this.#takeReport();
  }

  #routeTo(id: string, keyed: KeyedRule): RouteTarget {
    const connect = async (client: string): Promise<Duplex> => {
      const stream = this.#mux.open();
      writeStreamHeader(stream, { type: "caller", id, client });
      try {
        await within(CONFIRM_MS, waitForConfirmation(stream), () => new Error("The agent does not respond."));
      } catch (cause) {
        stream.destroy();
        // Nothing of the request has been sent, and this code makes it go to the application.
        throw new UserError("The agent did not take the connection.", { code: "laptop-gone", cause });
      }
      return stream;
    };
    return { ...keyed, connect, onMatch() {} };
  }

  #copier({ id, copies }: PortConfig): Binding["copy"] {
    if (copies.length === 0) return undefined;
    const tables = copies.map((each) => new RouteTable([each]));
    return (request, client) => {
      const wanted = tables.flatMap((table) => table.decide(request).route ?? []);
      if (wanted.length === 0) return undefined;
      let writer = this.#writers.get(id);
      if (!writer?.isOpen) {
        writer = new TapStreamWriter(this.#mux, id, copyBudget);
        this.#writers.set(id, writer);
      }
      if (!writer.hasCapacity()) return void writer.drop();
      // The agent knows the Service from `id`, and decides which headers leave the cluster.
      return new RequestCopier(writer, {
        origin: { namespace: "", service: "", port: 0, client },
        bodies: wanted.flatMap(({ bodies }) => bodies),
        filterHeaders: (headers) => headers,
        describeResponder: (by) => ({ by: by === "devtunnel" ? by : "pods" }),
        onIncomplete() {},
      });
    };
  }

  #takeReport(): RouterReport {
    const ports = this.bindings.map((binding) => {
      const { id, podPort, requests } = binding;
      const port = this.#host.ports.get(podPort);
      binding.requests = 0;
      return {
        id,
        requests,
        bypassing: port?.oldCallers ?? [],
        problem: port ? port.problem : `its router does not serve port ${podPort}`,
        isShared: port?.bindings.some((each) => each !== binding && each.id === id && each.isLinked) ?? false,
      };
    });
    return { ports };
  }
}
