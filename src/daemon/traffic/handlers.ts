import { once } from "node:events";
import { connect } from "node:net";
import type { Duplex } from "node:stream";
import type { LeaveResult } from "../../shared/protocol/daemon/api.ts";
import type { AddTapRequest, AddTapResult, TAP_API } from "../../shared/protocol/traffic/api.ts";
import type { TraceEvidence, TraceRequest } from "../../shared/protocol/traffic/trace.ts";
import { pause, resultWithin } from "../../shared/util/async.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { Handlers } from "../../shared/util/rpc.ts";
import type { Connection } from "../connection/connection.ts";
import { dialCluster, qualifyHostName } from "../proxy/dial.ts";
import type { DaemonTap } from "./tap.ts";
import { sendTraceRequest, TraceCollector } from "./trace.ts";

/** A trace watches for this long before its request, to learn what the Services do without it. */
const BASELINE_MS = 1000;
/** And for this long afterwards, for calls that the answer did not wait for. */
const TRAILING_MS = 500;
const FINAL_COUNTS_TIMEOUT_MS = 1000;

export function tapHandlers(connected: () => Promise<Connection>): Handlers<typeof TAP_API> {
  /** By the signal that all calls of one command share. They stay after their end, which is news too. */
  const ofCommand = new WeakMap<AbortSignal, DaemonTap[]>();

  async function add(order: AddTapRequest, lasting: boolean, caller: AbortSignal): Promise<AddTapResult> {
    const connection = await connected();
    const { tap, diverted } = await connection.taps.add(order, lasting, caller).catch((error: unknown) => {
      throw order.services.length === 1 && order.services[0]
        ? connection.withNamespaceHint(order.services[0], error)
        : error;
    });
    if (!lasting) {
      const end = (): void => void connection.taps.remove([tap]);
      ofCommand.set(caller, [...(ofCommand.get(caller) ?? []), tap]);
      if (caller.aborted) end();
      caller.addEventListener("abort", end);
    }
    const [status] = await connection.taps.status(tap.report && [tap.report], [tap]);
    if (!status) throw new UserError("The agent's answer lacks the tap that it was asked for.");
    return { tap: status, diverted };
  }

  function own(id: string, caller: AbortSignal): DaemonTap {
    const tap = ofCommand.get(caller)?.find((each) => each.id === id);
    if (!tap) throw new UserError("This command has no such tap.");
    return tap;
  }

  return {
    tap: (order, { signal }) => add(order, true, signal),
    runTap: (order, { signal }) => add(order, false, signal),
    tapNews: ({ id }, { signal }) => own(id, signal).events.take(),
    async untap({ ids }, { signal }) {
      const { taps, link } = await connected();
      const ending = taps.all.filter(({ id }) => ids.includes(id));
      const listing =
        link.session && (await resultWithin(FINAL_COUNTS_TIMEOUT_MS, link.session.agent.call("list", {})));
      const last = await taps.status(listing?.taps, ending);
      const isOwn = ending.every((tap) => ofCommand.get(signal)?.includes(tap));
      return { taps: last, warnings: await taps.remove(ending, isOwn ? undefined : "Another command has deleted it.") };
    },
    trace: async ({ id, request }, { signal }) => runTrace(await connected(), own(id, signal), request, signal),
  };
}

/** `leave`, for routes and for the taps that no running command holds. */
export async function leaveRoutesAndTaps(
  connection: Connection,
  service: string | undefined,
  namespace: string | undefined,
): Promise<LeaveResult> {
  const isMeant = (port: { service: string; namespace: string }): boolean =>
    port.service === (service ?? port.service) && port.namespace === (namespace ?? port.namespace);
  const isEverything = service === undefined && namespace === undefined;
  const taps = connection.taps.all.filter(
    ({ persistent: lasting, report }) => lasting && (isEverything || report?.ports.some(isMeant)),
  );
  const hasRoutes = connection.intercepts.routes.some(({ divert }) => isMeant(divert));
  const routes = hasRoutes || taps.length === 0 ? connection.routesOf(service, namespace) : [];
  const [{ left, warnings }, more] = await Promise.all([connection.leave(routes), connection.taps.remove(taps)]);
  const untapped = taps.flatMap(({ report }) => report?.ports.map((port) => ({ ...port, key: report.rule.key })) ?? []);
  return { left: [...left, ...untapped], warnings: [...warnings, ...more] };
}

async function runTrace(
  connection: Connection,
  tap: DaemonTap,
  request: TraceRequest,
  signal: AbortSignal,
): Promise<TraceEvidence> {
  const lookout = tap.consumer;
  if (!(lookout instanceof TraceCollector)) throw new UserError("That tap is no trace.");
  const scope = connection.nameScope();
  const inCluster = (host: string): string | undefined => {
    const name = qualifyHostName(host, scope).replace(/\.$/, "");
    return name.endsWith(`.svc.${scope.clusterDomain}`) ? name : undefined;
  };
  const dial = async (host: string, port: number, signal: AbortSignal): Promise<Duplex> => {
    const name = inCluster(host);
    if (name) return dialCluster(connection.link, name, port);
    const socket = connect({ host, port, signal }).on("error", () => {});
    await once(socket, "connect");
    return socket;
  };
  // What the agent has seen so far is here once it has answered a call.
  const now = async (): Promise<number> => {
    await tap.session?.agent.call("untap", { ids: [] }).catch(() => {});
    await new Promise(setImmediate);
    return lookout.tick();
  };

  lookout.begin();
  await pause(BASELINE_MS, signal);
  signal.throwIfAborted();
  const sent = await now();
  const reply = await sendTraceRequest({ request, key: lookout.key, traceId: tap.id, dial, signal });
  const answered = await now();
  await pause(TRAILING_MS, signal);
  const labels = inCluster(new URL(request.url).hostname)?.slice(0, -`.svc.${scope.clusterDomain}`.length).split(".");
  const named = labels?.slice(-2).join(".");
  const port = Number(new URL(request.url).port || 80);
  const isWatched = tap.report?.ports.some(
    (each) => `${each.service}.${each.namespace}` === named && each.port === port,
  );
  const entry = isWatched ? undefined : named;
  const { sightings, complete, meshed } = lookout;
  return { ...reply, sent, answered, entry, sightings, complete, meshed };
}
