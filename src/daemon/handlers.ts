import type { DAEMON_API, LeaveResult } from "../shared/protocol/daemon/api.ts";
import { FEATURES } from "../shared/protocol/tunnel/messages.ts";
import type { AgentAccess } from "../shared/tunnel/access.ts";
import { callAgent, withAgentLabel } from "../shared/tunnel/agent-calls.ts";
import { requireRouterSupportForSandbox } from "../shared/tunnel/router-support.ts";
import type { CallContext, Handlers } from "../shared/util/rpc.ts";
import type { Connection } from "./connection/connection.ts";
import { interceptHandlers } from "./intercept/handlers.ts";
import { egressHandlers } from "./proxy/egress-calls.ts";
import { Sessions } from "./sessions.ts";
import { leaveRoutesAndTaps, tapHandlers } from "./traffic/handlers.ts";

interface HandlerContext {
  access: AgentAccess;
  /** Resolves once the daemon has finished starting. */
  connected(): Promise<Connection>;
  /** Called when the connection gets a root helper after it has started. */
  onHelper(): void;
  disconnect(): Promise<LeaveResult>;
}

export function daemonHandlers({
  access,
  connected,
  onHelper,
  disconnect,
}: HandlerContext): Handlers<typeof DAEMON_API> {
  const sessions = new Sessions(disconnect);
  return notingCalls(sessions, {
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
    leave: async ({ service, namespace }) => leaveRoutesAndTaps(await connected(), service, namespace),
    list: async () => callAgent((await connected()).link, ({ agent }) => agent.call("list", {})),
    examine: async (request) => callAgent((await connected()).link, ({ agent }) => agent.call("examine", request)),
    sandboxes: async (envelope, { progress }) =>
      callAgent((await connected()).link, (session) => {
        requireRouterSupportForSandbox(session, envelope);
        return withAgentLabel(access, session, () => session.agent.call("sandboxes", envelope, progress));
      }),
    previews: async (envelope) => callAgent((await connected()).link, ({ agent }) => agent.call("previews", envelope)),
    kube: async () => ({ kube: await access.kube?.() }),
    ...egressHandlers(connected),
    ...interceptHandlers(connected, sessions, access),
    ...tapHandlers(connected, sessions),
    beginRun(params, { signal }) {
      sessions.begin(signal, params);
      return { undoable: params.undoable, features: [...FEATURES] };
    },
    commit: (_, { signal }) => sessions.commit(signal),
    stay: (_, { signal }) => sessions.stay(signal),
    endRun: (_, { signal }) => sessions.end(signal),
    disconnect: ({ ifUnused }) =>
      ifUnused && !sessions.isConnectionUnused ? { left: [], warnings: [], inUse: true } : disconnect(),
  });
}

/** Reports each call to `sessions` before it is handled. */
function notingCalls(sessions: Sessions, handlers: Handlers<typeof DAEMON_API>): Handlers<typeof DAEMON_API> {
  const noting = Object.entries(handlers).map(([method, handler]) => [
    method,
    (params: never, context: CallContext): unknown => {
      sessions.noteCall(context.signal, method);
      return handler(params, context);
    },
  ]);
  return Object.fromEntries(noting);
}
