import { formatAddress, isListening } from "../../shared/host/local-server.ts";
import type { Intercept, Status } from "../../shared/protocol/daemon/api.ts";
import type { TapReport } from "../../shared/protocol/traffic/taps.ts";
import type { RouteReport } from "../../shared/protocol/tunnel/messages.ts";
import type { Link } from "../../shared/tunnel/link.ts";
import type { Session } from "../../shared/tunnel/session.ts";
import { resultWithin } from "../../shared/util/waiting.ts";
import type { Route } from "../intercept/intercepts.ts";
import type { Taps } from "../traffic/taps.ts";

interface Answer {
  rttMs: number;
  routes: RouteReport[];
  taps: TapReport[];
}

const ANSWER_MS = 1500;
const WORKING_STATES = ["active", "unverified"];

/** Asks the agent and the local servers now; nothing that it calls healthy comes from memory. */
export async function checkHealth(
  link: Link,
  routes: Route[],
  held: Taps,
): Promise<Pick<Status, "healthy" | "tunnel" | "intercepts" | "taps">> {
  const { session, reconnects } = link;
  const [answer, listening] = await Promise.all([
    session && ask(session),
    Promise.all(routes.map(({ to }) => isListening(to))),
  ]);
  const tunnel: Status["tunnel"] = answer
    ? { state: "up", rttMs: Math.round(answer.rttMs * 10) / 10, reconnects }
    : session && session === link.session
      ? { state: "silent", rttMs: null, reconnects, reason: `The agent did not answer within ${ANSWER_MS / 1000} s.` }
      : { state: "reconnecting", rttMs: null, reconnects, reason: link.problem };
  const intercepts = routes.map((route, index) => {
    const report = answer?.routes.find(({ id, mine }) => mine && id === route.id);
    if (report) route.report = report;
    return { ...describeRoute(route, listening[index] ?? false), ...(!report && absence(route, answer !== undefined)) };
  });
  const taps = await held.status(answer?.taps);
  const healthy =
    tunnel.state === "up" && [...intercepts, ...taps].every(({ state }) => WORKING_STATES.includes(state));
  return { healthy, tunnel, intercepts, taps };
}

export function describeRoute({ report, rule, to }: Route, listening: boolean): Intercept {
  const { service, namespace, port, portName, state, reason, via, matched, seen } = report;
  const where = { service, namespace, port, portName, to: formatAddress(to) };
  return { ...where, key: rule.key, state, reason, via, matched, seen, listening, rule };
}

function absence({ problem }: Route, agentAnswers: boolean): Pick<Intercept, "state" | "reason"> {
  if (!agentAnswers) return { state: "offline", reason: undefined };
  return problem ? { state: "failed", reason: problem } : { state: "pending", reason: undefined };
}

async function ask({ mux, agent }: Session): Promise<Answer | undefined> {
  const both = await resultWithin(ANSWER_MS, Promise.all([mux.ping(), agent.call("list", {})]));
  return both && { rttMs: both[0], ...both[1] };
}
