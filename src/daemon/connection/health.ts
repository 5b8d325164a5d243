import { formatAddress, isListening } from "../../shared/host/local-server.ts";
import type { ConnectionStatus, InterceptStatus } from "../../shared/protocol/daemon/api.ts";
import type { TapReport } from "../../shared/protocol/traffic/taps.ts";
import type { RouteReport } from "../../shared/protocol/tunnel/messages.ts";
import type { ReconnectingTunnel } from "../../shared/tunnel/reconnecting-tunnel.ts";
import type { TunnelSession } from "../../shared/tunnel/session.ts";
import { resultWithin } from "../../shared/util/async.ts";
import type { WantedRoute } from "../intercept/intercepts.ts";
import type { DaemonTaps } from "../traffic/taps.ts";

interface AgentReport {
  rttMs: number;
  routes: RouteReport[];
  taps: TapReport[];
}

const RESPONSE_TIMEOUT_MS = 1500;
const WORKING_STATES = ["active", "unverified"];

/** Asks the agent and the local servers for their state now. Nothing is reported as healthy from remembered state. */
export async function checkHealth(
  link: ReconnectingTunnel,
  routes: WantedRoute[],
  daemonTaps: DaemonTaps,
): Promise<Pick<ConnectionStatus, "healthy" | "tunnel" | "intercepts" | "taps">> {
  const { session, reconnects } = link;
  const [response, listening] = await Promise.all([
    session && queryAgent(session),
    Promise.all(routes.map(({ to }) => isListening(to))),
  ]);
  const tunnel: ConnectionStatus["tunnel"] = response
    ? { state: "up", rttMs: Math.round(response.rttMs * 10) / 10, reconnects }
    : session && session === link.session
      ? {
          state: "silent",
          rttMs: null,
          reconnects,
          reason: `The agent did not respond within ${RESPONSE_TIMEOUT_MS / 1000} s.`,
        }
      : { state: "reconnecting", rttMs: null, reconnects, reason: link.problem };
  const intercepts = routes.map((route, index) => {
    const report = response?.routes.find(({ id, mine }) => mine && id === route.id);
    if (report) route.report = report;
    return {
      ...describeRoute(route, listening[index] ?? false),
      ...(!report && { ...stateWithoutReport(route, response !== undefined), pods: undefined }),
    };
  });
  const taps = await daemonTaps.status(response?.taps);
  const healthy =
    tunnel.state === "up" && [...intercepts, ...taps].every(({ state }) => WORKING_STATES.includes(state));
  return { healthy, tunnel, intercepts, taps };
}

export function describeRoute({ report, rule, to }: WantedRoute, listening: boolean): InterceptStatus {
  const { service, namespace, port, portName, state, reason, via, pods, matched, seen } = report;
  const where = { service, namespace, port, portName, to: formatAddress(to) };
  return { ...where, key: rule.key, state, reason, via, pods, matched, seen, listening, rule };
}

function stateWithoutReport(
  { problem }: WantedRoute,
  agentResponds: boolean,
): Pick<InterceptStatus, "state" | "reason"> {
  if (!agentResponds) return { state: "offline", reason: undefined };
  return problem ? { state: "failed", reason: problem } : { state: "pending", reason: undefined };
}

async function queryAgent({ mux, agent }: TunnelSession): Promise<AgentReport | undefined> {
  const both = await resultWithin(RESPONSE_TIMEOUT_MS, Promise.all([mux.ping(), agent.call("list", {})]));
  return both && { rttMs: both[0], ...both[1] };
}
