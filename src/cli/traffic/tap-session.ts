// The steps that the commands with a tap share: `override`, `intercept --mirror`, `traffic record` and `trace`.
import { parseRoutingKey } from "../../shared/net/routing/matcher-flags.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import type { AddTapRequest, AddTapResult, TapEvents, TapStatus } from "../../shared/protocol/traffic/api.ts";
import type { DivertOptions } from "../../shared/protocol/tunnel/messages.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { codeOf, UserError, usageError } from "../../shared/util/errors.ts";
import type { ServiceArgument } from "../arguments.ts";
import { type AttachedDaemon, explainOlderDaemon } from "../connect/attach.ts";
import type { ConnectOptions } from "../connect/new-connection.ts";
import { dropRootKeepingHelper } from "../connect/root/privileges.ts";
import { type Session, withSession } from "../connect/session.ts";
import { addTap, type DivertFlags } from "../intercept/divert.ts";
import { note, warn } from "../output/terminal.ts";
import { interruptSignal } from "../process.ts";

export interface TapFlags extends ConnectOptions, DivertFlags {
  key?: string;
  sandbox?: string;
}

interface TapSessionOptions {
  /** This Service must exist before an agent is installed for it. A new connection is made in its namespace. */
  service: ServiceArgument | undefined;
  /** Whether a local server may want cluster names. If not, the command never asks for sudo. */
  wantsNames: boolean;
}

/** Checks the flags that all tap commands have, gives up root, and runs `work` in a session. */
export async function withTapSession(
  flags: TapFlags,
  options: TapSessionOptions,
  work: (session: Session) => Promise<void>,
): Promise<void> {
  if (flags.key !== undefined) parseRoutingKey(flags.key);
  if (flags.key !== undefined && flags.sandbox !== undefined) {
    throw usageError("A sandbox has a key of its own, so --key cannot go with --sandbox.");
  }
  const getHelper = await dropRootKeepingHelper(options.wantsNames ? flags.unprivileged : process.getuid?.() !== 0);
  await withSession(flags, { ...options, getHelper, signal: interruptSignal() }, work).catch((error: unknown) => {
    throw explainOlderDaemon(flags, error);
  });
}

/**
 * Resolves once the tap works and its Services' callers have been checked. The tap is still uncommitted then. Unless it
 * is `detached`, it ends with the command even after a commit.
 */
export async function startTap(
  session: Session,
  flags: TapFlags,
  request: Omit<AddTapRequest, keyof DivertOptions | "rule"> & { matching: Omit<RouteRule, "key"> },
  { detached = false, shouldCheck = (_serviceName: string): boolean => true } = {},
): Promise<AddTapResult> {
  const { matching, ...rest } = request;
  const rule = { ...matching, key: flags.key ?? session.summary.key };
  const method = detached ? "tap" : "runTap";
  const { tap, diverted, callers, warnings, failure } = await addTap(
    session,
    flags,
    { ...rest, rule },
    { method, shouldCheck },
  );
  for (const workload of callers.restarted) note(`Restarted ${workload}.`);
  if (failure) throw failure;
  for (const warning of warnings) warn(warning);
  return { tap, diverted };
}

/** Passes a tap's events to `onEvents` until `stop` aborts, and then ends the tap. Rejects if something else ends it. */
export async function followTap(
  { daemon }: AttachedDaemon,
  { id }: TapStatus,
  stop: AbortSignal,
  onEvents: (events: TapEvents) => void | Promise<void>,
): Promise<{ tap: TapStatus | undefined; warnings: string[] }> {
  const poll = async (): Promise<void> => {
    for (;;) {
      const events = await daemon.call("tapNews", { id }).catch((error: unknown) => {
        throw codeOf(error) === "peer-gone" ? new UserError("devtunnel was disconnected.") : error;
      });
      await onEvents(events);
      if (events.ended?.why) throw new UserError(events.ended.why);
      if (events.ended) return;
    }
  };
  const polling = poll();
  await unlessAborted(polling, stop).catch((error: unknown) => {
    if (!stop.aborted) throw error;
  });
  const [{ taps, warnings }] = await Promise.all([daemon.call("untap", { ids: [id] }), polling]);
  return { tap: taps[0], warnings };
}
