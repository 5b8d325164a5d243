// Undoes a change on a daemon of release 0.1.0, which keeps running across an upgrade and cannot undo changes itself.
// Where that daemon's calls would remove more than the command added, the change stays and the user is told.
import type { ConnectionStatus, InterceptResult } from "../../shared/protocol/daemon/api.ts";
import type { AddTapResult } from "../../shared/protocol/traffic/api.ts";
import type { DiversionReport, DivertResult, ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { AttachedDaemon } from "../connect/attach.ts";
import { servicePortText } from "../output/phrases.ts";
import { warn } from "../output/terminal.ts";

export interface ConnectionSnapshot extends Pick<ConnectionStatus, "intercepts" | "taps"> {
  diversions: DiversionReport[];
}

export async function takeSnapshot({ daemon }: AttachedDaemon): Promise<ConnectionSnapshot> {
  const [{ intercepts, taps }, { diversions }] = await Promise.all([
    daemon.call("status", {}),
    daemon.call("list", {}),
  ]);
  return { intercepts, taps, diversions };
}

/** That daemon's `leave` ends all of the user's intercepts, mirrors and detached overrides on a Service. */
export async function undoIntercept(
  attached: AttachedDaemon,
  { diversion, intercepts: added }: InterceptResult,
  before: ConnectionSnapshot,
): Promise<void> {
  const { service, namespace } = diversion;
  const countIn = ({ intercepts, taps }: ConnectionSnapshot): number =>
    [...intercepts, ...taps.flatMap(({ ports }) => ports)].filter((each) => isSameService(each, diversion)).length;
  if (countIn(before) === 0 && countIn(await takeSnapshot(attached)) <= added.length) {
    await attached.daemon.call("leave", { service, namespace });
    return;
  }
  const names = added.map((each) => `${servicePortText(each)} (key ${each.key})`).join(", ");
  throw new UserError(`The intercept of ${names} stays, because this older daemon cannot end it alone.`, {
    hint: `\`devtunnel leave ${service}.${namespace}\` ends all that you have on that Service.`,
  });
}

export async function undoEnable(
  { daemon }: AttachedDaemon,
  { diversion: { service, namespace } }: DivertResult,
  before: ConnectionSnapshot,
): Promise<void> {
  const wasEnabled = before.diversions.some((each) => each.enabled && isSameService(each, { service, namespace }));
  if (!wasEnabled) await daemon.call("disable", { service, namespace });
}

export async function undoTap(
  { daemon }: AttachedDaemon,
  { tap }: AddTapResult,
  before: ConnectionSnapshot,
): Promise<void> {
  await daemon.call("untap", { ids: [tap.id] });
  const { taps: remaining } = await daemon.call("status", {});
  for (const { id, kind, key } of before.taps) {
    if (kind === tap.kind && key === tap.key && !remaining.some((each) => each.id === id)) {
      warn(`This command replaced your ${kind} ${id}, and this older daemon cannot put it back.`);
    }
  }
}

function isSameService(a: ServiceName, b: ServiceName): boolean {
  return a.service === b.service && a.namespace === b.namespace;
}
