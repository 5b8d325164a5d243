import { assertLocal, isListening } from "../../shared/host/local-server.ts";
import type { DAEMON_API, DaemonInterceptRequest, InterceptResult } from "../../shared/protocol/daemon/api.ts";
import { displayName } from "../../shared/protocol/router/workload-name.ts";
import type { AgentAccess } from "../../shared/tunnel/access.ts";
import { callAgent, withAgentLabel } from "../../shared/tunnel/agent-calls.ts";
import { requireRouterSupport } from "../../shared/tunnel/router-support.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { Handlers } from "../../shared/util/rpc.ts";
import { EnableChanges, routesAdded } from "../changes.ts";
import type { Connection } from "../connection/connection.ts";
import { describeRoute } from "../connection/health.ts";
import type { Sessions } from "../sessions.ts";
import type { WantedRoute } from "./intercepts.ts";

type InterceptHandlers = Pick<Handlers<typeof DAEMON_API>, "intercept" | "runIntercept" | "enable" | "disable">;

/** Handles the daemon's calls that put a Service on the agent, with or without routes. */
export function interceptHandlers(
  connected: () => Promise<Connection>,
  sessions: Sessions,
  access: AgentAccess,
): InterceptHandlers {
  const enables = new EnableChanges();
  const runRequestsInFlight = new Set<DaemonInterceptRequest>();

  async function add(
    request: DaemonInterceptRequest,
    caller: AbortSignal,
    isTemporary: boolean,
  ): Promise<InterceptResult> {
    const connection = await connected();
    await Promise.all(request.ports.map(({ to }) => assertLocal(to)));
    const { diverted, routes, replaced } = await connection.intercepts.add(request, caller).catch((error: unknown) => {
      throw connection.withNamespaceHint(request, error);
    });
    const warnings = await sessions.record(caller, routesAdded(connection, routes, replaced), { isTemporary });
    const intercepts = await Promise.all(
      routes.map(async (route) => describeRoute(route, await isListening(route.to))),
    );
    return { ...diverted, warnings: [...diverted.warnings, ...warnings], intercepts };
  }

  return {
    intercept: (request, { signal }) => add(request, signal, false),
    async runIntercept(request, { signal }) {
      const { routes } = (await connected()).intercepts;
      const conflicts =
        routes.some((route) => wouldReplace(request, route)) ||
        [...runRequestsInFlight].some((other) => other.ports.some(({ port }) => overlaps(request, other, [port])));
      if (conflicts) throw alreadyInterceptedError(request);
      runRequestsInFlight.add(request);
      return add(request, signal, true).finally(() => runRequestsInFlight.delete(request));
    },
    async enable(request, { signal }) {
      const connection = await connected();
      const change = await enables.prepare(connection, request);
      const diverted = await callAgent(connection.link, (session) => {
        requireRouterSupport(session, { ...request, services: [request] });
        return withAgentLabel(access, session, () => session.agent.call("enable", request));
      });
      await sessions.record(signal, change);
      return diverted;
    },
    disable: async (service) => callAgent((await connected()).link, ({ agent }) => agent.call("disable", service)),
  };
}

function wouldReplace(request: DaemonInterceptRequest, { divert, rule, report }: WantedRoute): boolean {
  return overlaps(request, { ...divert, rule }, [String(report.port), report.portName ?? ""]);
}

/** `portNames` are the names of one port of `other`. The agent chooses a port that is not named, so it may be any. */
function overlaps(
  request: DaemonInterceptRequest,
  other: Omit<DaemonInterceptRequest, "ports">,
  portNames: (string | undefined)[],
): boolean {
  return (
    other.service === request.service &&
    other.namespace === request.namespace &&
    other.rule.key === request.rule.key &&
    request.ports.some(({ port }) => port === undefined || portNames.includes(port) || portNames.includes(undefined))
  );
}

function alreadyInterceptedError({ service, rule }: DaemonInterceptRequest): UserError {
  const name = displayName(service);
  return new UserError(`You already intercept ${name} with the key "${rule.key}", and \`run\` leaves that alone.`, {
    hint: `Run \`devtunnel leave ${name}\` first, or choose another --key.`,
  });
}
