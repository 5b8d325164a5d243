import { assertLocal, isListening } from "../shared/host/local-server.ts";
import type { DAEMON_API, LeaveResult } from "../shared/protocol/daemon/api.ts";
import type { AgentAccess } from "../shared/tunnel/access.ts";
import { callAgent, withAgentLabel } from "../shared/tunnel/agent-calls.ts";
import type { Handlers } from "../shared/util/rpc.ts";
import type { Connection } from "./connection/connection.ts";
import { describeRoute } from "./connection/health.ts";
import { deleteRemotePods } from "./intercept/intercepts.ts";
import { egressHandlers } from "./proxy/egress-calls.ts";
import { withRunCalls } from "./sessions.ts";
import { leaveRoutesAndTaps, tapHandlers } from "./traffic/handlers.ts";

interface HandlerContext {
  access: AgentAccess;
  /** Resolves when start-up is over. */
  connected(): Promise<Connection>;
  onHelper(): void;
  disconnect(): Promise<LeaveResult>;
}

export function daemonHandlers({
  access,
  connected,
  onHelper,
  disconnect,
}: HandlerContext): Handlers<typeof DAEMON_API> {
  return withRunCalls(connected, {
    ping: () => ({ destination: access.destination }),
    summary: async () => (await connected()).summary(),
    status: async () => (await connected()).status(),
    async serviceNames() {
      const { namespace, entries } = (await connected()).nameScope();
      return { namespace, services: entries.map(({ name, namespace }) => ({ name, namespace })) };
    },
    async publishNames({ helperAddress }) {
      const connection = await connected();
      onHelper();
      await connection.publishNames(helperAddress);
      return connection.summary();
    },
    async intercept(order, { signal }) {
      const connection = await connected();
      await Promise.all(order.ports.map(({ to }) => assertLocal(to)));
      const held = connection.intercepts;
      const before = held.routes;
      const { diverted, routes } = await held.add(order, signal).catch((error: unknown) => {
        throw connection.withNamespaceHint(order, error);
      });
      const replaced = before.filter((route) => !held.routes.includes(route));
      diverted.warnings.push(...(await deleteRemotePods(access, replaced, held.routes)));
      const intercepts = await Promise.all(
        routes.map(async (route) => describeRoute(route, await isListening(route.to))),
      );
      return { ...diverted, intercepts };
    },
    leave: async ({ service, namespace }) => leaveRoutesAndTaps(await connected(), service, namespace),
    list: async () => callAgent((await connected()).link, ({ agent }) => agent.call("list", {})),
    enable: async (request) =>
      callAgent((await connected()).link, (session) =>
        withAgentLabel(access, session, () => session.agent.call("enable", request)),
      ),
    disable: async (service) => callAgent((await connected()).link, ({ agent }) => agent.call("disable", service)),
    examine: async (request) => callAgent((await connected()).link, ({ agent }) => agent.call("examine", request)),
    sandboxes: async (envelope, { progress }) =>
      callAgent((await connected()).link, (session) =>
        withAgentLabel(access, session, () => session.agent.call("sandboxes", envelope, progress)),
      ),
    previews: async (envelope) => callAgent((await connected()).link, ({ agent }) => agent.call("previews", envelope)),
    kube: async () => ({ kube: await access.kube?.() }),
    ...egressHandlers(connected),
    ...tapHandlers(connected),
    disconnect,
  });
}
