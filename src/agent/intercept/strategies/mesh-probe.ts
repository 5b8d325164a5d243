import { Duplex } from "node:stream";
import type { RouteTarget } from "../../../shared/net/http/port-router.ts";
import type { ServiceName } from "../../../shared/protocol/tunnel/messages.ts";
import { baggagePattern, type MeshCondition } from "../../../shared/resources/intercept/mesh/conditions.ts";
import { MARK_HEADER, markValue } from "../../../shared/resources/intercept/mesh/mesh-kind.ts";
import { eventually } from "../../../shared/util/async.ts";
import type { AgentNetwork, SocketAddress } from "../../context.ts";
import type { ListenerTable } from "../service-listeners.ts";

const PROBE = "devtunnel-probe";
const PROBE_PATH = `/.${PROBE}`;
const CONNECT_MS = 500;
const ARRIVAL_MS = 500;

/** The agent answers its own probes, so that no pod or laptop gets one that the mesh has routed. */
const PROBE_ROUTE: RouteTarget = {
  rule: { key: PROBE, matchers: [], match: "any", all: false },
  onMatch() {},
  async connect() {
    const answer = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
    setImmediate(() => answer.push("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n"));
    return answer;
  },
};

/** `edition` names the matches that it stands among, so a probe that arrives shows that those are in force. */
export function probeCondition(edition: string): MeshCondition {
  return { path: PROBE_PATH, headers: { baggage: { regex: baggagePattern(PROBE, edition) } }, query: {} };
}

/** Looks out for proof that a mesh sends one Service's keyed requests here. */
export class MeshProbe {
  isWatching = false;
  /** A probe, or a request that a route took, has come with the mark that our matches set. */
  hasProof = false;
  readonly #mark: string;
  #probes = 0;

  constructor(name: ServiceName) {
    this.#mark = markValue(name);
  }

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

  /** Sends one request to the Service. Until the mesh has our matches, a pod gets it. */
  async probeArrives(network: AgentNetwork, service: SocketAddress, host: string, edition: string): Promise<boolean> {
    const before = this.#probes;
    const socket = await network.connect(service, CONNECT_MS).catch(() => undefined);
    const head = [
      `OPTIONS ${PROBE_PATH} HTTP/1.1`,
      `Host: ${host}`,
      `baggage: ${PROBE}=${edition}`,
      "Connection: close",
    ];
    socket?.on("error", () => {}).write(`${head.join("\r\n")}\r\n\r\n`);
    const arrived = await eventually(() => this.#probes > before, ARRIVAL_MS);
    socket?.destroy();
    return arrived;
  }
}
