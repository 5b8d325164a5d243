import type { ConnectionSummary, DaemonInterceptRequest } from "../../shared/protocol/daemon/api.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { assertFlagsMatchConnection, findDaemon } from "../connect/attach.ts";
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
import { Session } from "../connect/session.ts";
import { addIntercept } from "../intercept/divert.ts";
import { curlForIntercept, servicePortText, stateSuffix } from "../output/phrases.ts";
import { note, warn } from "../output/terminal.ts";
import { detailLines } from "../output/text.ts";
import { viaDetails } from "../output/via-text.ts";
import type { RunOptions } from "./run-options.ts";
import { namedService } from "./workload.ts";

/** The connection that `devtunnel run` will use. It may not exist yet. */
export interface PendingConnection {
  /** The user's credentials for the connection's cluster, with the namespace to work in. */
  kube(): Promise<ResolvedConfig>;
  /** Connects if need be. If this process dies without calling `close`, the daemon cleans up after it. */
  open(): Promise<RunConnection>;
}

export interface RunConnection {
  summary: ConnectionSummary;
  /** The routing key that the command's requests carry. */
  key: string;
  /** Does nothing unless the user asked for an intercept. Warnings that `isExpected` accepts are not shown. */
  intercept(ports: DaemonInterceptRequest["ports"], isExpected?: (warning: string) => boolean): Promise<void>;
  /** Ends the run's intercepts ahead of `close`. */
  leave(): Promise<unknown>;
  close(): Promise<void>;
}

export async function prepareConnection(
  options: RunOptions,
  getHelper: GetHelper,
  signal: AbortSignal,
): Promise<PendingConnection> {
  const { flags } = options;
  const namespace = namedService(flags)?.namespace ?? flags.namespace;
  const running = await unlessAborted(findDaemon(), signal);
  if (running) {
    await assertFlagsMatchConnection(flags, running.summary);
    // The session begins now, so that another command cannot end the connection while this one reads its workload.
    const session = await Session.begin(flags, running, signal);
    const kube = async (): Promise<ResolvedConfig> => {
      const config = await kubeConfigOfConnection(running);
      return { ...config, target: { ...config.target, namespace: namespace ?? running.summary.namespace } };
    };
    return { kube, open: async () => runConnection(options, session) };
  }
  // An agent usually serves only the connection's namespace, so the connection is made in the Service's namespace.
  const config = await resolveConnectionConfig({ ...flags, namespace });
  return {
    kube: async () => (usesPortForward(config) ? config : kubeConfigOfProfile(config.profile)),
    async open(): Promise<RunConnection> {
      const session = await Session.begin(flags, await newConnection(flags, { config, getHelper, signal }), signal);
      if (session.fresh) await explainClusterNames(session.summary, getHelper, { ...flags, namespace });
      return runConnection(options, session);
    },
  };
}

function runConnection(options: RunOptions, session: Session): RunConnection {
  const { summary } = session;
  const { flags, intercepted } = options;
  const rule = { ...options.rule, key: options.rule.key ?? summary.key };
  let isIntercepting = false;
  void session.daemon.closed.then(() => {
    if (session.hasEnded) return;
    warn(`devtunnel was disconnected${isIntercepting ? ", so the command gets no more requests" : ""}.`);
  });

  return {
    summary,
    key: rule.key,
    async intercept(ports, isExpected = () => false): Promise<void> {
      if (!intercepted) return;
      const { service, namespace = summary.namespace } = intercepted;
      const result = await addIntercept(session, flags, { service, namespace, rule, ports }, "runIntercept");
      if (result.failure) throw result.failure;
      await session.commit();
      isIntercepting = true;
      for (const name of result.callers.restarted) note(`Restarted ${name}.`);
      for (const each of result.intercepts) {
        note(`Intercepting ${servicePortText(each)} → ${each.to}${stateSuffix(each.state)}`);
        const curl = curlForIntercept(each, result, summary);
        if (curl) note(`  Try  ${curl}`);
      }
      for (const line of detailLines(viaDetails([result]))) note(line);
      for (const warning of result.warnings) if (!isExpected(warning)) warn(warning);
    },
    leave: () => session.end(),
    close: () => session.close(),
  };
}
