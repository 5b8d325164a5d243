import { stopDaemon } from "../../shared/ipc/stop-daemon.ts";
import type { DaemonInterceptRequest, EndRunResult, InterceptResult } from "../../shared/protocol/daemon/api.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { codeOf, messageOf } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { type AttachedDaemon, assertFlagsMatchConnection, explainOlderDaemon, findDaemon } from "../connect/attach.ts";
import { explainClusterNames } from "../connect/cluster-names.ts";
import { kubeConfigOfConnection } from "../connect/connection-config.ts";
import { newConnection } from "../connect/new-connection.ts";
import {
  kubeConfigOfProfile,
  type ResolvedConfig,
  resolveConnectionConfig,
  usesPortForward,
} from "../connect/resolve-config.ts";
import type { GetHelper } from "../connect/root/privileges.ts";
import { assertRestartable, checkCallers } from "../intercept/callers/check-callers.ts";
import { curlForIntercept, leftRouteLines, servicePortText, stateSuffix } from "../output/phrases.ts";
import { note, warn, withSpinner } from "../output/terminal.ts";
import type { RunOptions } from "./run-options.ts";
import { namedService } from "./workload.ts";

/** The connection of a `run`, which need not exist yet. */
export interface PendingConnection {
  /** The user's credentials for its cluster, with the namespace to work in. */
  kube(): Promise<ResolvedConfig>;
  /** Connects if need be. The daemon undoes all of the run when this process goes, also if `close` is never called. */
  open(): Promise<RunConnection>;
}

export interface RunConnection extends AttachedDaemon {
  /** The key that the command's requests carry. */
  key: string;
  /** `isKnown` picks out warnings that the caller expects. */
  intercept(ports: DaemonInterceptRequest["ports"], isKnown?: (warning: string) => boolean): Promise<void>;
  /** Ends the run's intercepts ahead of `close`. */
  leave(): Promise<unknown>;
  close(): Promise<void>;
}

export async function prepareConnection(
  order: RunOptions,
  getHelper: GetHelper,
  signal: AbortSignal,
): Promise<PendingConnection> {
  const { flags } = order;
  const namespace = namedService(flags)?.namespace ?? flags.namespace;
  const running = await unlessAborted(findDaemon(), signal);
  if (running) {
    await assertFlagsMatchConnection(flags, running.summary);
    const kube = async (): Promise<ResolvedConfig> => {
      const choice = await kubeConfigOfConnection(running);
      return { ...choice, target: { ...choice.target, namespace: namespace ?? running.summary.namespace } };
    };
    return { kube, open: () => begin(order, { ...running, fresh: false }, signal) };
  }
  // An agent usually serves only the connection's namespace, so that must be the Service's.
  const choice = await resolveConnectionConfig({ ...flags, namespace });
  return {
    kube: async () => (usesPortForward(choice) ? choice : kubeConfigOfProfile(choice.profile)),
    async open(): Promise<RunConnection> {
      const made = await newConnection(flags, { choice, getHelper, signal });
      const connection = await begin(order, made, signal);
      if (made.fresh) await explainClusterNames(made.summary, getHelper, { ...flags, namespace });
      return connection;
    },
  };
}

async function begin(
  order: RunOptions,
  attached: AttachedDaemon & { fresh: boolean },
  signal: AbortSignal,
): Promise<RunConnection> {
  const { daemon, summary, fresh } = attached;
  const { flags, intercepted } = order;
  await daemon.call("beginRun", { connected: fresh }).catch((error: unknown) => {
    throw explainOlderDaemon(flags, error);
  });
  const rule = { ...order.rule, key: order.rule.key ?? summary.key };
  let routed = false;
  let ending: Promise<EndRunResult> | undefined;
  const end = (): Promise<EndRunResult> => {
    ending ??= daemon.call("endRun", {});
    return ending;
  };
  void daemon.closed.then(() => {
    if (!ending) warn(`devtunnel was disconnected${routed ? ", so the command gets no more requests" : ""}.`);
  });

  return {
    daemon,
    summary,
    key: rule.key,
    async intercept(ports, isKnown = () => false): Promise<void> {
      if (!intercepted) return;
      const { service, namespace = summary.namespace } = intercepted;
      if (flags.restart) await assertRestartable(attached, namespace, signal);
      const call = (): Promise<InterceptResult> =>
        daemon.call("runIntercept", { service, namespace, via: flags.via, force: flags.force, rule, ports });
      const diverted = await withSpinner(`Intercepting ${service}`, () => unlessAborted(call(), signal));
      routed = true;
      const wasEnabled = diverted.diversion.enabled;
      const settled = await checkCallers(flags, { attached, diverted, wasEnabled, undo: end, signal });
      if (settled.failure) throw settled.failure;
      for (const name of settled.callers.restarted) note(`Restarted ${name}.`);
      for (const each of diverted.intercepts) {
        note(`Intercepting ${servicePortText(each)} → ${each.to}${stateSuffix(each.state)}`);
        const curl = curlForIntercept(each, diverted, summary);
        if (curl) note(`  Try  ${curl}`);
      }
      for (const warning of [...diverted.warnings, ...settled.warnings]) if (!isKnown(warning)) warn(warning);
    },
    leave: end,
    async close(): Promise<void> {
      try {
        const ended = await withSpinner("Leaving", end);
        const stopped = ended.unused
          ? await withSpinner("Disconnecting", () => stopDaemon(defaultStateDir()))
          : undefined;
        for (const warning of [...ended.warnings, ...(stopped?.warnings ?? [])]) warn(warning);
        for (const line of leftRouteLines(ended)) note(line);
        if (ended.unused) note("Disconnected.");
      } catch (error) {
        if (codeOf(error) !== "peer-gone") warn(messageOf(error));
      }
    },
  };
}
