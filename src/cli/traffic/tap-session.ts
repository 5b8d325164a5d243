import { stopDaemon } from "../../shared/ipc/stop-daemon.ts";
import { parseRoutingKey } from "../../shared/net/routing/matcher-flags.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import type { AddTapRequest, TapEvents, TapStatus } from "../../shared/protocol/traffic/api.ts";
import type { Via } from "../../shared/protocol/tunnel/messages.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { codeOf, messageOf, UserError, usageError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import type { ServiceArgument } from "../arguments.ts";
import { type AttachedDaemon, explainOlderDaemon } from "../connect/attach.ts";
import { explainClusterNames } from "../connect/cluster-names.ts";
import type { ConnectOptions } from "../connect/new-connection.ts";
import { dropRootKeepingHelper } from "../connect/root/privileges.ts";
import { findOrConnect } from "../connect/session.ts";
import type { CallerFlags } from "../intercept/callers/check-callers.ts";
import { note, warn, withSpinner } from "../output/terminal.ts";
import { interruptSignal } from "../process.ts";

// What the commands that place taps share: a connection for as long as they need one, and a tap's life on it.

export interface TapFlags extends ConnectOptions, CallerFlags {
  key?: string;
  sandbox?: string;
  via?: Via;
}

export interface Visit extends AttachedDaemon {
  flags: TapFlags;
  /** Aborts at Ctrl-C. */
  signal: AbortSignal;
}

interface VisitPlan {
  /** Checked before an agent is installed for it. A new connection is made in its namespace. */
  service: ServiceArgument | undefined;
  /** Whether a local server may want cluster names. If not, sudo is never asked for. */
  wantsNames: boolean;
}

/** Connects if need be. A connection that was made for this ends with it, even by a kill, unless something relies on it. */
export async function visit(flags: TapFlags, plan: VisitPlan, work: (visit: Visit) => Promise<void>): Promise<void> {
  if (flags.key !== undefined) parseRoutingKey(flags.key);
  if (flags.key !== undefined && flags.sandbox !== undefined) {
    throw usageError("A sandbox has a key of its own, so --key cannot go with --sandbox.");
  }
  const getHelper = await dropRootKeepingHelper(plan.wantsNames ? flags.unprivileged : process.getuid?.() !== 0);
  const signal = interruptSignal();
  const { daemon, summary, fresh } = await findOrConnect(flags, { service: plan.service, getHelper, signal });
  try {
    await daemon.call("beginRun", { connected: fresh });
    if (fresh && plan.wantsNames) await explainClusterNames(summary, getHelper, flags);
    await work({ daemon, summary, flags, signal });
  } catch (error) {
    throw explainOlderDaemon(flags, error);
  } finally {
    await hangUp(daemon);
  }
}

/** Resolves once the tap works, and its Services' callers have been looked at. */
export async function placeTap(
  { daemon, summary, flags, signal }: Visit,
  order: Omit<AddTapRequest, "via" | "force" | "rule">,
  matching: Omit<RouteRule, "key">,
  { lasting = false, checks = (_service: string): boolean => true } = {},
): Promise<TapStatus> {
  const attached = { daemon, summary };
  // It loads the Kubernetes client, which may as well happen while the agent works.
  const oldConnections = import("../intercept/callers/check-callers.ts");
  for (const namespace of new Set(flags.restart ? order.services.map((each) => each.namespace) : [])) {
    await (await oldConnections).assertRestartable(attached, namespace, signal);
  }
  const rule = { ...matching, key: flags.key ?? summary.key };
  const placing = daemon.call(lasting ? "tap" : "runTap", { ...order, rule, via: flags.via, force: flags.force });
  const names = [...new Set(order.services.map(({ service }) => service))].join(", ") || order.sandbox?.name;
  const { tap, diverted: all } = await withSpinner(`Tapping ${names}`, () => unlessAborted(placing, signal));
  if (lasting) await daemon.call("stay", {});
  const undo = (): Promise<unknown> => daemon.call("untap", { ids: [tap.id] });
  const byName = new Map(all.map((each) => [`${each.diversion.service}.${each.diversion.namespace}`, each]));
  for (const [name, diverted] of byName) {
    if (!checks(name)) continue;
    const diverting = { attached, diverted, wasEnabled: diverted.diversion.enabled, undo, signal };
    const { failure, warnings, callers } = await (await oldConnections).checkCallers(flags, diverting);
    if (failure) throw failure;
    for (const restarted of callers.restarted) note(`Restarted ${restarted}.`);
    for (const warning of [...diverted.warnings, ...warnings]) warn(warning);
  }
  return tap;
}

/** Hands on a tap's news until `stop` aborts, and then ends the tap. Rejects if something else ends it. */
export async function holdTap(
  { daemon }: AttachedDaemon,
  { id }: TapStatus,
  stop: AbortSignal,
  hear: (news: TapEvents) => void | Promise<void>,
): Promise<{ tap: TapStatus | undefined; warnings: string[] }> {
  const listen = async (): Promise<void> => {
    for (;;) {
      const news = await daemon.call("tapNews", { id }).catch((error: unknown) => {
        throw codeOf(error) === "peer-gone" ? new UserError("devtunnel was disconnected.") : error;
      });
      await hear(news);
      if (news.ended?.why) throw new UserError(news.ended.why);
      if (news.ended) return;
    }
  };
  const listening = listen();
  await unlessAborted(listening, stop).catch((error: unknown) => {
    if (!stop.aborted) throw error;
  });
  const [{ taps, warnings }] = await Promise.all([daemon.call("untap", { ids: [id] }), listening]);
  return { tap: taps[0], warnings };
}

async function hangUp(daemon: AttachedDaemon["daemon"]): Promise<void> {
  try {
    const { unused } = await daemon.call("endRun", {});
    // Hanging up is what withdraws a tap that is still being placed.
    daemon.close();
    if (!unused) return;
    const left = await withSpinner("Disconnecting", () => stopDaemon(defaultStateDir()));
    for (const warning of left?.warnings ?? []) warn(warning);
    note("Disconnected.");
  } catch (error) {
    if (codeOf(error) !== "peer-gone" && codeOf(error) !== "unknown-call") warn(messageOf(error));
  }
}
