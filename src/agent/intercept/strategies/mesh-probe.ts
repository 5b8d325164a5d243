import { Duplex } from "node:stream";
import type { RouteTarget } from "../../../shared/net/http/port-router.ts";
import type { ServiceName } from "../../../shared/protocol/tunnel/messages.ts";
import { baggagePattern, type MeshCondition } from "../../../shared/resources/intercept/mesh/conditions.ts";
import { MARK_HEADER, markValue } from "../../../shared/resources/intercept/mesh/mesh-kind.ts";
import { eventually } from "../../../shared/util/async.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import type { AgentNetwork, SocketAddress } from "../../context.ts";
import type { ListenerTable } from "../service-listeners.ts";

const PROBE = "devtunnel-probe";
const PROBE_PATH = `/.${PROBE}`;
const CONNECT_MS = 500;
const ARRIVAL_MS = 500;

const ignoreProbeError = ignoreError("probing a Service through its mesh");

/** A route that responds to the agent's own probes, so that a probe that the mesh delivers reaches no pod or laptop. */
const PROBE_ROUTE: RouteTarget = {
  rule: { key: PROBE, matchers: [], match: "any", all: false },
  onMatch() {},
  async connect() {
    const response = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
    setImmediate(() => response.push("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n"));
    return response;
  },
};

/**
 * Builds the mesh match for the probe. `revision` is a hash of the other matches that are written with it, so a probe
 * that arrives proves that the mesh has applied that very set.
 */
export function probeCondition(revision: string): MeshCondition {
  return { path: PROBE_PATH, headers: { baggage: { regex: baggagePattern(PROBE, revision) } }, query: {} };
}

/** Gathers proof that a mesh sends one Service's keyed requests to the agent, from probes and from real requests. */
export class MeshProbe {
  isWatching = false;
  /** True once a probe, or a request that a route took, has arrived with the marker header that our matches set. */
  hasProof = false;
  readonly #mark: string;
  #probes = 0;

  constructor(name: ServiceName) {
    this.#mark = markValue(name);
  }

  /** Wraps a routing table so that it notices the marker header and responds to probes. */
  observe(table: ListenerTable): ListenerTable {
    if (!this.isWatching) return table;
    return {
      ...table,
      decideRaw: (clientAddress) => table.decideRaw(clientAddress),
      decide: (request) => {
        if (!request.values(MARK_HEADER).includes(this.#mark)) return table.decide(request);
        const isProbe = request.path === PROBE_PATH;
        const decision = isProbe ? { route: PROBE_ROUTE, baggageKey: undefined } : table.decide(request);
        if (isProbe) this.#probes++;
        if (decision.route) this.hasProof = true;
        return decision;
      },
    };
  }

  /**
   * Sends one probe request to the Service, and resolves to whether it arrived here. Until the mesh has applied our
   * matches, a real pod receives it.
   */
  async probeArrives(network: AgentNetwork, service: SocketAddress, host: string, revision: string): Promise<boolean> {
    const before = this.#probes;
    const socket = await network.connect(service, CONNECT_MS).catch(ignoreProbeError);
    const head = [
      `OPTIONS ${PROBE_PATH} HTTP/1.1`,
      `Host: ${host}`,
      `baggage: ${PROBE}=${revision}`,
      "Connection: close",
    ];
    socket?.on("error", ignoreProbeError).write(`${head.join("\r\n")}\r\n\r\n`);
    const arrived = await eventually(() => this.#probes > before, ARRIVAL_MS);
    socket?.destroy();
    return arrived;
  }
}
