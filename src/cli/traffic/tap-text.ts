import type { Summary } from "../../shared/protocol/daemon/api.ts";
import type { TapStatus } from "../../shared/protocol/traffic/api.ts";
import type { TapReport } from "../../shared/protocol/traffic/taps.ts";
import { counted, factLines } from "../output/plain-text.ts";
import type { Paint } from "../output/print.ts";
import { curlLine, extrasOf, paintState, portOf, routesTable, stateSuffix } from "../output/wording.ts";

type Shown = TapReport & Partial<TapStatus>;

export function placeOf({ ports, sandbox }: TapReport): string {
  const where = ports.map(portOf).join(", ");
  return sandbox ? `${where} (sandbox ${sandbox})`.trim() : where;
}

/** What became of the requests that it wanted. */
export function tallyOf({ matched, dropped, tries }: TapReport): string {
  if (!tries) return `${matched}, ${dropped} dropped`;
  const { answered, declined, failed, tooLarge } = tries;
  const reasons = [
    [failed, "got no local answer"],
    [tooLarge, "too large to hold"],
  ].flatMap(([count, why]) => (count ? `${count} ${why}` : []));
  const passed = `${declined + failed + tooLarge} passed on${reasons.length > 0 ? ` (${reasons.join(", ")})` : ""}`;
  return `${answered} answered, ${passed}`;
}

/** No lines for no taps. */
export function tapsTable(taps: Shown[], paint: Paint, { owners = false } = {}): string[] {
  const rows = taps.map((tap) => [
    tap.kind === "override" ? `override ${tap.id}` : tap.kind,
    placeOf(tap),
    ...(owners ? [tap.mine ? `${tap.owner} (you)` : tap.owner] : []),
    tap.rule.key,
    tap.to ?? tap.folder ?? "-",
    paintState(tap.state, paint),
    tallyOf(tap),
    extrasOf(tap.rule),
  ]);
  return routesTable(["TAP", "SERVICE", ...(owners ? ["OWNER"] : []), "KEY", "TO", "STATE", "REQUESTS"], rows, paint);
}

export function tapRemarks(tap: TapStatus): string[] {
  const { kind, reason, listening, lastDrop, dropped, to } = tap;
  const without = kind === "mirror" ? "copies are dropped" : "the cluster answers everything";
  const remarks = [
    reason,
    listening === false && `nothing listens on ${to}, so ${without}.`,
    listening && lastDrop && `it has dropped ${counted(dropped, "request")}. ${lastDrop}`,
  ];
  return remarks.flatMap((remark) => (remark ? `The ${kind} of ${placeOf(tap)}: ${remark}` : []));
}

/** What a command prints once its tap works. */
export function startLines(
  verb: string,
  tap: TapStatus,
  summary: Summary,
  paint: Paint,
  more: string[][] = [],
): string[] {
  const { rule, key, state, ports } = tap;
  const to = tap.to ?? tap.folder;
  const extras = extrasOf(rule);
  const tries = ports.slice(0, 1).map((port) => ["Try", curlLine({ ...port, key }, summary)]);
  const facts = [["Key", key], ...(extras ? [["Also", extras]] : []), ...more, ...tries];
  return [
    `${paint.green(verb)} ${paint.bold(placeOf(tap))}${to ? ` → ${to}` : ""}${stateSuffix(state)}`,
    ...factLines(facts),
  ];
}

/** Those that touch a namespace, or all, each with its key. */
export function tapsWithin(taps: TapReport[], namespace: string | undefined): (TapReport & { key: string })[] {
  const wanted = taps.filter(
    ({ ports }) => namespace === undefined || ports.some((port) => port.namespace === namespace),
  );
  return wanted.map((tap) => ({ ...tap, key: tap.rule.key }));
}
