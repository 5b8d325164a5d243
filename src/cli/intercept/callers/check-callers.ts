// This folder checks the callers of a Service that has just been diverted. A caller's old connections still go straight
// to the application, past the agent or the routers. If its new ones go to the agent, a NetworkPolicy may block them. The
// check reads the TCP tables inside pods, and can restart the Service's pods so that callers dial again.

import type { KubeClient } from "../../../shared/kube/client/client.ts";
import type { Pod } from "../../../shared/kube/objects.ts";
import { displayName } from "../../../shared/protocol/router/workload-name.ts";
import { type DivertResult, isMesh } from "../../../shared/protocol/tunnel/messages.ts";
import { pause, unlessAborted } from "../../../shared/util/async.ts";
import { codeOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import type { AttachedDaemon } from "../../connect/attach.ts";
import { kubeConfigOfConnection } from "../../connect/connection-config.ts";
import { withKube } from "../../connect/resolve-config.ts";
import { confirm, isInteractive, withSpinner } from "../../output/terminal.ts";
import { pluralize } from "../../output/text.ts";
import { hasAttachedRouters } from "../../output/via-text.ts";
import { type BypassingCaller, examineCallers, findBlockedCallers, podReader } from "./find-callers.ts";
import { assertMayRestart, restartWorkloads } from "./restart.ts";

export interface CallerFlags {
  /** If this is unset, the user is asked, provided that there is a terminal and a restart would help. */
  restart?: boolean;
  checkCallers?: boolean;
  force?: boolean;
}

/** The outcome of checking the callers of a Service that has just been diverted. */
export interface CallerCheck {
  /** `bypassing` is null if some callers could not be checked, or the check was skipped. */
  callers: { bypassing: BypassingCaller[] | null; restarted: string[] };
  warnings: string[];
  /** The error with which the restart failed, or the check was interrupted. The Service is still diverted. */
  failure?: unknown;
}

interface CallerCheckContext {
  attached: AttachedDaemon;
  diverted: DivertResult;
  /** Whether `enable` has checked this diversion already. */
  wasCheckedBefore: boolean;
  signal: AbortSignal;
}

const WATCH_EVERY_MS = 1500;

/**
 * Throws if the user has no permission for --restart. Call it before the Service is diverted.
 * @public divert.ts imports this lazily, in a way that knip cannot follow.
 */
export async function assertRestartable(
  attached: AttachedDaemon,
  namespace: string,
  signal: AbortSignal,
): Promise<void> {
  const check = ({ client }: { client: KubeClient }): Promise<void> => assertMayRestart(client, namespace);
  await unlessAborted(withKube(await kubeConfigOfConnection(attached), check, signal), signal);
}

/**
 * Finds callers whose old connections bypass the agent or the routers, and restarts the Service's pods if the user wants that.
 * Rejects with the code `callers-blocked` if a caller's new connections cannot reach the agent.
 * @public divert.ts imports this lazily, in a way that knip cannot follow.
 */
export async function checkCallers(flags: CallerFlags, context: CallerCheckContext): Promise<CallerCheck> {
  const { attached, diverted, signal } = context;
  const unchecked = { bypassing: null, restarted: [] };
  // A mesh routes each request separately, and a sidecar has had every connection, so no connection bypasses those.
  const { via } = diverted.diversion;
  const skipsCheck = flags.checkCallers === false || isMesh(via) || (via === "pod" && !hasAttachedRouters(diverted));
  if (skipsCheck && !flags.restart) return { callers: unchecked, warnings: [] };
  try {
    const config = await kubeConfigOfConnection(attached);
    return await withKube(
      config,
      ({ client }) => unlessAborted(examineAndRestart(client, flags, context), signal),
      signal,
    );
  } catch (error) {
    if (codeOf(error) === "callers-blocked") throw error;
    if (signal.aborted || flags.restart) return { callers: unchecked, warnings: [], failure: error };
    return { callers: unchecked, warnings: [cannotCheckText(diverted, messageOf(error))] };
  }
}

async function examineAndRestart(
  client: KubeClient,
  flags: CallerFlags,
  context: CallerCheckContext,
): Promise<CallerCheck> {
  const { diverted, signal } = context;
  const { namespace, via } = diverted.diversion;
  const service = displayName(diverted.diversion.service);
  const how = { isNew: !context.wasCheckedBefore, canBeBlocked: via !== "pod" };
  const examine = async (): ReturnType<typeof examineCallers> =>
    flags.checkCallers === false
      ? { bypassing: [], blocked: [], recent: [] }
      : withSpinner("Looking at its callers", () =>
          examineCallers(podReader(client), { ...diverted.workload, namespace }, how),
        );
  const { bypassing, blocked, recent, unknown } = await examine();
  assertNoneBlocked(blocked, service);

  const found = bypassing.length > 0 ? bypassText(bypassing, diverted) : undefined;
  const question = `${found} Restart the pods of ${service}, which your team shares, so that callers dial again?`;
  const shouldRestart =
    flags.restart ?? (found && isInteractive() && (await confirm(question, signal, { byDefault: false })));
  const withoutRestart: CallerCheck = {
    callers: { bypassing: unknown && !found ? null : bypassing, restarted: [] },
    warnings: [
      ...(found ? [`${found} Add --restart to roll the pods of ${service} once, or restart the caller.`] : []),
      ...(unknown ? [cannotCheckText(diverted, unknown)] : []),
    ],
  };
  if (!shouldRestart) return withoutRestart;
  try {
    const restarted = await restartWatching(client, context, how.canBeBlocked ? recent : [], flags.force === true);
    // A new pod can be ready before its router is, so a caller may have connected to it too early.
    const left = hasAttachedRouters(diverted) ? (await examine()).bypassing : [];
    const warnings = left.length > 0 ? [`${bypassText(left, diverted)} Restart the caller.`] : [];
    return { callers: { bypassing: left, restarted }, warnings };
  } catch (failure) {
    if (codeOf(failure) === "callers-blocked") throw failure;
    return { ...withoutRestart, warnings: found ? [found] : [], failure };
  }
}

/**
 * Restarts the pods and keeps checking the callers. A caller with a connection pool dials the agent for the first time
 * during the restart, so only then does it show whether it is blocked.
 */
async function restartWatching(
  client: KubeClient,
  context: CallerCheckContext,
  callers: Pod[],
  force: boolean,
): Promise<string[]> {
  const { diversion, workload } = context.diverted;
  const { namespace } = diversion;
  const service = displayName(diversion.service);
  const finished = new AbortController();
  const signal = AbortSignal.any([context.signal, finished.signal]);
  const watch = async (): Promise<void> => {
    do {
      await pause(WATCH_EVERY_MS, signal);
      assertNoneBlocked(await findBlockedCallers(podReader(client), { ...workload, namespace }, callers), service);
    } while (!signal.aborted);
  };
  return withSpinner(`Restarting the pods of ${service}`, async (progress) => {
    const restart = { namespace, service, selector: workload.selector, force, progress, signal };
    const end = (): void => finished.abort();
    const [names] = await Promise.all([restartWorkloads(client, restart).finally(end), watch()]).finally(end);
    return names;
  });
}

function assertNoneBlocked(blocked: string[], service: string): void {
  if (blocked.length === 0) return;
  throw new UserError(`New connections from ${blocked.join(", ")} to ${service} do not reach the agent`, {
    code: "callers-blocked",
  });
}

function bypassText(callers: BypassingCaller[], diverted: DivertResult): string {
  const service = displayName(diverted.diversion.service);
  const named = callers.map(({ name, connections }) => `${name} (${pluralize(connections, "connection")})`).join(", ");
  const verb = callers.length === 1 ? "bypasses" : "bypass";
  return `${named} still ${verb} ${takerOf(diverted)}: requests on connections opened earlier go straight to the pods of ${service}.`;
}

function cannotCheckText(diverted: DivertResult, why: string): string {
  const service = displayName(diverted.diversion.service);
  return `Cannot look for old connections, which bypass ${takerOf(diverted)} until they close or ${service} restarts. ${why}`;
}

function takerOf({ diversion }: DivertResult): string {
  return diversion.via === "pod" ? "the routers" : "the agent";
}
