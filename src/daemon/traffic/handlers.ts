// The daemon's handlers for the CLI's calls about taps.

import { once } from "node:events";
import { connect } from "node:net";
import type { Duplex } from "node:stream";
import type { LeaveResult } from "../../shared/protocol/daemon/api.ts";
import type { AddTapRequest, AddTapResult, TAP_API } from "../../shared/protocol/traffic/api.ts";
import type { TraceEvidence, TraceRequest } from "../../shared/protocol/traffic/trace.ts";
import { pause, resultWithin } from "../../shared/util/async.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { Handlers } from "../../shared/util/rpc.ts";
import { tapAdded } from "../changes.ts";
import type { Connection } from "../connection/connection.ts";
import { dialCluster, qualifyHostName } from "../proxy/dial.ts";
import type { Sessions } from "../sessions.ts";
import type { DaemonTap } from "./tap.ts";
import { sendTraceRequest, TraceCollector } from "./trace.ts";

/** A trace watches for this long before it sends its request, to learn what traffic the Services have without it. */
const BASELINE_MS = 1000;
/** A trace watches for this long after the response, to see calls that the response did not wait for. */
const TRAILING_MS = 500;
const FINAL_COUNTS_TIMEOUT_MS = 1000;

export function tapHandlers(connected: () => Promise<Connection>, sessions: Sessions): Handlers<typeof TAP_API> {
  /**
   * The taps of each running command, keyed by the signal that all its calls share. A tap stays here after it has
   * ended, so that the command can still fetch its last events.
   */
  const tapsByCommand = new WeakMap<AbortSignal, DaemonTap[]>();

  async function add(request: AddTapRequest, persistent: boolean, caller: AbortSignal): Promise<AddTapResult> {
    const connection = await connected();
    const { tap, diverted, replaced } = await connection.taps
      .add(request, persistent, caller)
      .catch((error: unknown) => {
        throw request.services.length === 1 && request.services[0]
          ? connection.withNamespaceHint(request.services[0], error)
          : error;
      });
    await sessions.record(caller, tapAdded(connection, tap, replaced));
    if (!persistent) {
      const end = (): void => void connection.taps.remove([tap]);
      tapsByCommand.set(caller, [...(tapsByCommand.get(caller) ?? []), tap]);
      if (caller.aborted) end();
      caller.addEventListener("abort", end);
    }
    const [status] = await connection.taps.status(tap.report && [tap.report], [tap]);
    if (!status) throw new UserError("The agent's response does not list the tap that was added.");
    return { tap: status, diverted };
  }

  function requireOwnTap(id: string, caller: AbortSignal): DaemonTap {
    const tap = tapsByCommand.get(caller)?.find((each) => each.id === id);
    if (!tap) throw new UserError("This command has no such tap.");
    return tap;
  }

  return {
    tap: (request, { signal }) => add(request, true, signal),
    runTap: (request, { signal }) => add(request, false, signal),
    tapNews: ({ id }, { signal }) => requireOwnTap(id, signal).events.take(),
    async untap({ ids }, { signal }) {
      const { taps, link } = await connected();
      const ending = taps.allWithSuspended.filter(({ id }) => ids.includes(id));
      const listing =
        link.session && (await resultWithin(FINAL_COUNTS_TIMEOUT_MS, link.session.agent.call("list", {})));
      const last = await taps.status(listing?.taps, ending);
      const isOwn = ending.every((tap) => tapsByCommand.get(signal)?.includes(tap));
      return { taps: last, warnings: await taps.remove(ending, isOwn ? undefined : "Another command has deleted it.") };
    },
    trace: async ({ id, request }, { signal }) =>
      runTrace(await connected(), requireOwnTap(id, signal), request, signal),
  };
}

/** Handles `leave`: removes the matching routes, and the matching taps that do not belong to a running command. */
export async function leaveRoutesAndTaps(
  connection: Connection,
  service: string | undefined,
  namespace: string | undefined,
): Promise<LeaveResult> {
  const isSelected = (port: { service: string; namespace: string }): boolean =>
    port.service === (service ?? port.service) && port.namespace === (namespace ?? port.namespace);
  const isEverything = service === undefined && namespace === undefined;
  const taps = connection.taps.all.filter(
    ({ persistent, report }) => persistent && (isEverything || report?.ports.some(isSelected)),
  );
  const hasRoutes = connection.intercepts.routes.some(({ divert }) => isSelected(divert));
  const routes = hasRoutes || taps.length === 0 ? connection.routesOf(service, namespace) : [];
  const [{ left, warnings }, tapWarnings] = await Promise.all([connection.leave(routes), connection.taps.remove(taps)]);
  const untapped = taps.flatMap(({ report }) => report?.ports.map((port) => ({ ...port, key: report.rule.key })) ?? []);
  return { left: [...left, ...untapped], warnings: [...warnings, ...tapWarnings] };
}

async function runTrace(
  connection: Connection,
  tap: DaemonTap,
  request: TraceRequest,
  signal: AbortSignal,
): Promise<TraceEvidence> {
  const collector = tap.consumer;
  if (!(collector instanceof TraceCollector)) throw new UserError("That tap is not a trace.");
  const scope = connection.nameScope();
  const clusterNameOf = (host: string): string | undefined => {
    const name = qualifyHostName(host, scope).replace(/\.$/, "");
    return name.endsWith(`.svc.${scope.clusterDomain}`) ? name : undefined;
  };
  const dial = async (host: string, port: number, signal: AbortSignal): Promise<Duplex> => {
    const name = clusterNameOf(host);
    if (name) return dialCluster(connection.link, name, port);
    const socket = connect({ host, port, signal }).on("error", ignoreError("sending a trace's request"));
    await once(socket, "connect");
    return socket;
  };
  // Once the agent has responded to a call, the events that it sent earlier have arrived. An empty `untap` is a call
  // that changes nothing.
  const now = async (): Promise<number> => {
    await tap.session?.agent.call("untap", { ids: [] }).catch(ignoreError("waiting for the agent's events of a trace"));
    await new Promise(setImmediate);
    return collector.tick();
  };

  collector.begin();
  await pause(BASELINE_MS, signal);
  signal.throwIfAborted();
  const sent = await now();
  const response = await sendTraceRequest({ request, key: collector.key, traceId: tap.id, dial, signal });
  const answered = await now();
  await pause(TRAILING_MS, signal);
  const labels = clusterNameOf(new URL(request.url).hostname)
    ?.slice(0, -`.svc.${scope.clusterDomain}`.length)
    .split(".");
  const named = labels?.slice(-2).join(".");
  const port = Number(new URL(request.url).port || 80);
  const isWatched = tap.report?.ports.some(
    (each) => `${each.service}.${each.namespace}` === named && each.port === port,
  );
  const entry = isWatched ? undefined : named;
  const { sightings, complete, meshed } = collector;
  return { ...response, sent, answered, entry, sightings, complete, meshed };
}
