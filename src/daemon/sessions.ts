import type { RouteRule } from "../shared/net/routing/rule.ts";
import type { DAEMON_API, DaemonInterceptRequest, EndRunResult } from "../shared/protocol/daemon/api.ts";
import { UserError } from "../shared/util/errors.ts";
import type { CallContext, Handlers } from "../shared/util/rpc.ts";
import type { Connection } from "./connection/connection.ts";
import type { WantedRoute } from "./intercept/intercepts.ts";

type All = Handlers<typeof DAEMON_API>;
type RunCall = "beginRun" | "runIntercept" | "endRun" | "stay";

/** Any other call shows that somebody besides a `run` relies on the connection. */
const ONLY_LOOKING = new Set([
  "ping",
  "summary",
  "status",
  "serviceNames",
  "list",
  "examine",
  "kube",
  "leave",
  "disconnect",
]);
/** What these make ends with its caller, as a run does. A command whose tap is to last calls `stay`. */
const FLEETING = new Set(["tap", "runTap", "tapNews", "untap", "trace"]);

/**
 * Adds the calls of `run`. What a run has made lasts as long as its caller, so that it also ends when that is killed:
 * its routes, and the connection itself if only runs have used it.
 */
export function withRunCalls(connected: () => Promise<Connection>, others: Omit<All, RunCall>): All {
  /** By the signal that all calls of one command share. A route has the very rule that it was ordered with. */
  const runs = new Map<AbortSignal, Set<RouteRule>>();
  const ordering = new Set<DaemonInterceptRequest>();
  let madeByRun = false;
  let relied = false;

  async function end(caller: AbortSignal): Promise<EndRunResult> {
    const rules = runs.get(caller);
    runs.delete(caller);
    const connection = await connected();
    const left = await connection.leave(connection.intercepts.routes.filter(({ rule }) => rules?.has(rule)));
    return { ...left, unused: madeByRun && !relied && runs.size === 0 };
  }

  async function abandoned(caller: AbortSignal): Promise<void> {
    if (runs.has(caller) && (await end(caller)).unused) await others.disconnect({}, { signal: caller, progress() {} });
  }

  const noticed = Object.entries(others).map(([name, handler]) => [
    name,
    (params: never, context: CallContext): unknown => {
      relied ||= !ONLY_LOOKING.has(name) && !FLEETING.has(name);
      return handler(params, context);
    },
  ]);

  return {
    ...(Object.fromEntries(noticed) as typeof others),
    beginRun({ connected: byThisRun }, { signal }) {
      madeByRun ||= byThisRun;
      runs.set(signal, new Set());
      // It fails only if the daemon is disconnecting anyway.
      signal.addEventListener("abort", () => void abandoned(signal).catch(() => {}));
      return {};
    },
    async runIntercept(order, context) {
      const { routes } = (await connected()).intercepts;
      const isRival = (other: DaemonInterceptRequest): boolean =>
        other.ports.some(({ port }) => takes(order, other, [port]));
      if (routes.some((route) => wouldReplace(order, route)) || [...ordering].some(isRival)) throw alreadyYours(order);
      runs.get(context.signal)?.add(order.rule);
      ordering.add(order);
      try {
        return await others.intercept(order, context);
      } finally {
        ordering.delete(order);
      }
    },
    endRun: (_, { signal }) => end(signal),
    stay() {
      relied = true;
      return {};
    },
  };
}

function wouldReplace(order: DaemonInterceptRequest, { divert, rule, report }: WantedRoute): boolean {
  return takes(order, { ...divert, rule }, [String(report.port), report.portName ?? ""]);
}

/** A port that is not named is the agent's to choose, so it may be any. */
function takes(
  order: DaemonInterceptRequest,
  held: Omit<DaemonInterceptRequest, "ports">,
  names: (string | undefined)[],
): boolean {
  const same = held.service === order.service && held.namespace === order.namespace && held.rule.key === order.rule.key;
  return (
    same && order.ports.some(({ port }) => port === undefined || names.includes(port) || names.includes(undefined))
  );
}

function alreadyYours({ service, rule }: DaemonInterceptRequest): UserError {
  return new UserError(`You already intercept ${service} with the key "${rule.key}", and \`run\` leaves that alone.`, {
    hint: `Run \`devtunnel leave ${service}\` first, or choose another --key.`,
  });
}
