// This folder holds the commands that send a Service's requests to this machine. This file is the flow that they share
// with `run` and the traffic commands:
//
// 1. Refuse what can be refused before anything changes, such as a --restart that the user has no permission for.
// 2. Have the agent divert the Service, and add the routes or the tap.
// 3. Check that the Service's callers reach the agent or the routers, and restart its pods if the user wants that.
// 4. If callers are blocked, undo the command's changes and fail.
//
// The changes stay uncommitted until the command calls `commit` or `keep` on its session, so any later failure undoes
// them too.

import * as v from "valibot";
import type { DaemonInterceptRequest, InterceptResult } from "../../shared/protocol/daemon/api.ts";
import { displayName } from "../../shared/protocol/router/workload-name.ts";
import type { AddTapRequest, AddTapResult } from "../../shared/protocol/traffic/api.ts";
import {
  DivertOptions,
  type DivertResult,
  InterceptOptions,
  type ServiceName,
} from "../../shared/protocol/tunnel/messages.ts";
import { whatNeedsRouters } from "../../shared/tunnel/router-support.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { codeOf, messageOf, UserError, usageError } from "../../shared/util/errors.ts";
import type { Session } from "../connect/session.ts";
import { warn, withSpinner } from "../output/terminal.ts";
import type { CallerCheck, CallerFlags } from "./callers/check-callers.ts";
import { type ConnectionSnapshot, takeSnapshot, undoEnable, undoIntercept, undoTap } from "./older-daemon.ts";

export type DivertFlags = CallerFlags & v.InferInput<typeof DivertOptions>;
export type InterceptFlags = CallerFlags & v.InferInput<typeof InterceptOptions>;

/** The daemon's response, with the outcome of the caller check. `warnings` holds those of both. */
export type Checked<Result> = Omit<Result, "warnings"> & CallerCheck;

/** `runIntercept` adds routes that end with the session, and refuses to replace an intercept. */
export function addIntercept(
  session: Session,
  flags: InterceptFlags,
  routes: Pick<DaemonInterceptRequest, "service" | "namespace" | "rule" | "ports">,
  method: "intercept" | "runIntercept" = "intercept",
): Promise<Checked<InterceptResult>> {
  const request = { ...routes, ...optionsFrom(flags, InterceptOptions) };
  return divert(session, flags, {
    activity: `Intercepting ${displayName(request.service)}`,
    services: [request],
    send: () => session.daemon.call(method, request),
    toCheck: (result) => [result],
    fallbackUndo: method === "intercept" ? undoIntercept : undefined,
  });
}

export function enableService(session: Session, flags: DivertFlags, name: ServiceName): Promise<Checked<DivertResult>> {
  const request = { ...name, ...optionsFrom(flags, DivertOptions) };
  return divert(session, flags, {
    activity: `Enabling ${displayName(name.service)}`,
    services: [name],
    send: () => session.daemon.call("enable", request),
    toCheck: (result) => [result],
    alwaysChecksFully: true,
    fallbackUndo: undoEnable,
  });
}

/** `tap` adds a tap that outlasts the command, and `runTap` one that ends with it. */
export function addTap(
  session: Session,
  flags: DivertFlags,
  tap: Omit<AddTapRequest, keyof DivertOptions>,
  { method, shouldCheck }: { method: "tap" | "runTap"; shouldCheck(serviceName: string): boolean },
): Promise<Checked<AddTapResult>> {
  const request = { ...tap, ...optionsFrom(flags, DivertOptions) };
  const names = [...new Set(tap.services.map(({ service }) => displayName(service)))].join(", ") || tap.sandbox?.name;
  return divert(session, flags, {
    activity: `Tapping ${names}`,
    services: tap.services,
    send: () => session.daemon.call(method, request),
    toCheck({ diverted }) {
      const byName = new Map(diverted.map((each) => [`${each.diversion.service}.${each.diversion.namespace}`, each]));
      return [...byName].flatMap(([name, each]) => (shouldCheck(name) ? [each] : []));
    },
    fallbackUndo: undoTap,
  });
}

/** Picks the flags that `schema` names, so that a field which is added to the schema reaches the agent by itself. */
function optionsFrom<Schema extends v.GenericSchema>(flags: object, schema: Schema): v.InferOutput<Schema> {
  const parsed = v.safeParse(schema, flags);
  if (parsed.success) return parsed.output;
  const [issue] = parsed.issues;
  const flag = String(issue.path?.[0]?.key).replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
  throw usageError(`--${flag} is invalid: ${issue.message}`);
}

interface DivertSteps<Result> {
  /** The spinner's text while the agent works. */
  activity: string;
  services: ServiceName[];
  send(): Promise<Result>;
  /** Picks the diverted Services whose callers are checked. */
  toCheck(result: Result): DivertResult[];
  /** The check is shorter for a Service that `enable` has checked before. `enable` itself turns that off. */
  alwaysChecksFully?: boolean;
  fallbackUndo: ((session: Session, result: Result, before: ConnectionSnapshot) => Promise<void>) | undefined;
}

async function divert<Result>(
  session: Session,
  flags: DivertFlags,
  { activity, services, send, toCheck, alwaysChecksFully, fallbackUndo }: DivertSteps<Result>,
): Promise<Checked<Result>> {
  const { signal } = session;
  const deed = whatNeedsRouters({ via: flags.via, services });
  if (deed && !session.daemonKnowsRouters) {
    throw new UserError(
      `The devtunnel that is connected, version ${session.summary.daemon.version}, is too old to ${deed}.`,
      {
        hint: "Run `devtunnel disconnect`, and connect again.",
      },
    );
  }
  // This loads the Kubernetes client, which can happen while the agent works.
  const callerChecks = import("./callers/check-callers.ts");
  for (const namespace of new Set(flags.restart ? services.map((each) => each.namespace) : [])) {
    await (await callerChecks).assertRestartable(session, namespace, signal);
  }

  const before = fallbackUndo && !session.daemonCanUndo && (await unlessAborted(takeSnapshot(session), signal));
  signal.throwIfAborted();
  const result = await withSpinner(activity, () => unlessAborted(send(), signal));
  if (before) session.fallbackUndos.push(() => fallbackUndo(session, result, before));

  let total: CallerCheck = { callers: { bypassing: [], restarted: [] }, warnings: [] };
  for (const diverted of toCheck(result)) {
    const wasCheckedBefore = diverted.diversion.enabled && !alwaysChecksFully;
    const check = await (await callerChecks)
      .checkCallers(flags, { attached: session, diverted, wasCheckedBefore, signal })
      .catch(async (error: unknown) => {
        throw codeOf(error) === "callers-blocked" ? await rollBack(session, diverted.diversion, error) : error;
      });
    total = combine(total, { ...check, warnings: [...diverted.warnings, ...check.warnings] });
    if (total.failure) break;
  }
  return { ...result, ...total };
}

function combine({ callers: first, warnings }: CallerCheck, next: CallerCheck): CallerCheck {
  const { bypassing, restarted } = next.callers;
  return {
    callers: {
      bypassing: first.bypassing && bypassing && [...first.bypassing, ...bypassing],
      restarted: [...first.restarted, ...restarted],
    },
    warnings: [...warnings, ...next.warnings],
    failure: next.failure,
  };
}

/** Undoes the command's changes. Returns the error for the user, which says what state that leaves the Service in. */
async function rollBack(session: Session, { service, namespace }: ServiceName, cause: unknown): Promise<UserError> {
  const why = messageOf(cause);
  try {
    await withSpinner(`Restoring ${service}`, () => session.end());
  } catch (error) {
    warn(`${why}.`);
    throw error;
  }
  const { diversions } = await session.daemon.call("list", {});
  const state = diversions.find((each) => each.service === service && each.namespace === namespace)?.state;
  if (state !== undefined && state !== "restoring") {
    return new UserError(`${why}. Your change was taken back, but another route or \`enable\` keeps it diverted.`, {
      hint: `Run \`devtunnel disable ${service}.${namespace}\`, and ask whoever \`devtunnel list\` shows to leave.`,
    });
  }
  return new UserError(`${why}, so it ${state ? "is being" : "was"} restored.`, {
    hint: "A NetworkPolicy or a mesh is probably in the way. Let its callers reach pods labelled devtunnel/role=agent.",
  });
}
