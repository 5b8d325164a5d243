import type { KubeClient } from "../../../shared/kube/client/client.ts";
import type { Pod } from "../../../shared/kube/objects.ts";
import { type DivertResult, isMesh } from "../../../shared/protocol/tunnel/messages.ts";
import { pause, unlessAborted } from "../../../shared/util/async.ts";
import { codeOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import type { AttachedDaemon } from "../../connect/attach.ts";
import { kubeConfigOfConnection } from "../../connect/connection-config.ts";
import { withKube } from "../../connect/resolve-config.ts";
import { confirm, isInteractive, withSpinner } from "../../output/terminal.ts";
import { pluralize } from "../../output/text.ts";
import { type BypassingCaller, examineCallers, findBlockedCallers, podReader } from "./find-callers.ts";
import { assertMayRestart, restartWorkloads } from "./restart.ts";

export interface CallerFlags {
  /** Left out: ask on a terminal, if that would help. */
  restart?: boolean;
  checkCallers?: boolean;
  force?: boolean;
}

/** What became of the callers of a Service that has just been diverted. */
export interface CallerCheck {
  /** `bypassing` is null if they were not all looked at. */
  callers: { bypassing: BypassingCaller[] | null; restarted: string[] };
  warnings: string[];
  /** Why the restart failed. The Service stays diverted. */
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

/** Call it before anything changes. */
export async function assertRestartable(
  attached: AttachedDaemon,
  namespace: string,
  signal: AbortSignal,
): Promise<void> {
  const check = ({ client }: { client: KubeClient }): Promise<void> => assertMayRestart(client, namespace);
  await unlessAborted(withKube(await kubeConfigOfConnection(attached), check, signal), signal);
}

/**
 * Finds callers whose old connections bypass the agent, and restarts the Service's pods if the user wants that.
 * Rejects with the code `callers-blocked` if a caller's new connections cannot reach the agent.
 */
export async function checkCallers(flags: CallerFlags, diverting: CallerCheckContext): Promise<CallerCheck> {
  const { attached, diverted, signal } = diverting;
  const unchecked = { bypassing: null, restarted: [] };
  // A mesh routes each request anew, so no connection bypasses it.
  const skips = flags.checkCallers === false || isMesh(diverted.diversion.via);
  if (skips && !flags.restart) return { callers: unchecked, warnings: [] };
  try {
    const choice = await kubeConfigOfConnection(attached);
    return await withKube(
      choice,
      ({ client }) => unlessAborted(examineAndRestart(client, flags, diverting), signal),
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
  diverting: CallerCheckContext,
): Promise<CallerCheck> {
  const { diverted, signal } = diverting;
  const { service, namespace } = diverted.diversion;
  const { bypassing, blocked, recent, unknown } =
    flags.checkCallers === false
      ? { bypassing: [], blocked: [], recent: [], unknown: undefined }
      : await withSpinner("Looking at its callers", () =>
          examineCallers(
            podReader(client),
            { ...diverted.workload, namespace },
            { isNew: !diverting.wasCheckedBefore },
          ),
        );
  assertNoneBlocked(blocked, service);

  const found = bypassing.length > 0 ? bypassText(bypassing, service) : undefined;
  const question = `${found} Restart the pods of ${service}, which your team shares, so that callers dial again?`;
  const wanted = flags.restart ?? (found && isInteractive() && (await confirm(question, signal, { byDefault: false })));
  const left: CallerCheck = {
    callers: { bypassing: unknown && !found ? null : bypassing, restarted: [] },
    warnings: [
      ...(found ? [`${found} Add --restart to roll the pods of ${service} once, or restart the caller.`] : []),
      ...(unknown ? [cannotCheckText(diverted, unknown)] : []),
    ],
  };
  if (!wanted) return left;
  try {
    const restarted = await restartWatching(client, diverting, recent, flags.force === true);
    return { callers: { bypassing: [], restarted }, warnings: [] };
  } catch (failure) {
    if (codeOf(failure) === "callers-blocked") throw failure;
    return { ...left, warnings: found ? [found] : [], failure };
  }
}

/** A caller with a pool dials the agent for the first time now, so only now does it show whether it can. */
async function restartWatching(
  client: KubeClient,
  diverting: CallerCheckContext,
  callers: Pod[],
  force: boolean,
): Promise<string[]> {
  const { diversion, workload } = diverting.diverted;
  const { service, namespace } = diversion;
  const over = new AbortController();
  const signal = AbortSignal.any([diverting.signal, over.signal]);
  const watch = async (): Promise<void> => {
    do {
      await pause(WATCH_EVERY_MS, signal);
      assertNoneBlocked(await findBlockedCallers(podReader(client), { ...workload, namespace }, callers), service);
    } while (!signal.aborted);
  };
  return withSpinner(`Restarting the pods of ${service}`, async (progress) => {
    const restart = { namespace, service, selector: workload.selector, force, progress, signal };
    const end = (): void => over.abort();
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

function bypassText(callers: BypassingCaller[], service: string): string {
  const named = callers.map(({ name, connections }) => `${name} (${pluralize(connections, "connection")})`).join(", ");
  const verb = callers.length === 1 ? "bypasses" : "bypass";
  return `${named} still ${verb} the agent: requests on connections opened earlier go straight to the pods of ${service}.`;
}

function cannotCheckText({ diversion: { service } }: DivertResult, why: string): string {
  return `Cannot look for old connections, which bypass the agent until they close or ${service} restarts. ${why}`;
}
