// Formats taps (mirrors, overrides, recordings and traces) for the commands that start and list them.

import type { ConnectionSummary } from "../../shared/protocol/daemon/api.ts";
import type { AddTapResult, TapStatus } from "../../shared/protocol/traffic/api.ts";
import type { TapReport } from "../../shared/protocol/traffic/taps.ts";
import {
  curlForRoute,
  isReachedByName,
  matcherFlagsText,
  paintState,
  routesTable,
  servicePortText,
  stateSuffix,
} from "../output/phrases.ts";
import type { Paint } from "../output/print.ts";
import { detailLines, pluralize } from "../output/text.ts";
import { viaDetails } from "../output/via-text.ts";

type TapRow = TapReport & Partial<TapStatus>;

export function describeTapPorts({ ports, sandbox }: TapReport): string {
  const where = ports.map(servicePortText).join(", ");
  return sandbox ? `${where} (sandbox ${sandbox})`.trim() : where;
}

/** Summarizes what happened to the requests that matched the tap. */
export function describeTapCounts({ matched, dropped, tries }: TapReport): string {
  if (!tries) return `${matched}, ${dropped} dropped`;
  const { answered, declined, failed, tooLarge } = tries;
  const reasons = [
    [failed, "got no local response"],
    [tooLarge, "too large to buffer"],
  ].flatMap(([count, why]) => (count ? `${count} ${why}` : []));
  const passed = `${declined + failed + tooLarge} passed on${reasons.length > 0 ? ` (${reasons.join(", ")})` : ""}`;
  return `${answered} served locally, ${passed}`;
}

/** Returns no lines if there are no taps. */
export function tapsTable(taps: TapRow[], paint: Paint, { owners = false } = {}): string[] {
  const rows = taps.map((tap) => [
    tap.kind === "override" ? `override ${tap.id}` : tap.kind,
    describeTapPorts(tap),
    ...(owners ? [tap.mine ? `${tap.owner} (you)` : tap.owner] : []),
    tap.rule.key,
    tap.to ?? tap.folder ?? "-",
    paintState(tap.state, paint),
    describeTapCounts(tap),
    matcherFlagsText(tap.rule),
  ]);
  return routesTable(["TAP", "SERVICE", ...(owners ? ["OWNER"] : []), "KEY", "TO", "STATE", "REQUESTS"], rows, paint);
}

export function tapWarnings(tap: TapStatus): string[] {
  const { kind, reason, listening, lastDrop, dropped, to } = tap;
  const without = kind === "mirror" ? "copies are dropped" : "the cluster serves every request";
  const warnings = [
    reason,
    listening === false && `nothing listens on ${to}, so ${without}.`,
    listening && lastDrop && `it has dropped ${pluralize(dropped, "request")}. ${lastDrop}`,
  ];
  return warnings.flatMap((warning) => (warning ? `The ${kind} of ${describeTapPorts(tap)}: ${warning}` : []));
}

/** Returns the lines that a command prints once its tap works. */
export function tapStartedLines(
  verb: string,
  { tap, diverted }: AddTapResult,
  summary: ConnectionSummary,
  paint: Paint,
  more: string[][] = [],
): string[] {
  const { rule, key, state, ports } = tap;
  const to = tap.to ?? tap.folder;
  const extras = matcherFlagsText(rule);
  const reachable = ports.filter(({ service, port }) =>
    diverted.every((each) => each.diversion.service !== service || isReachedByName(each, port)),
  );
  const tries = reachable.slice(0, 1).map((port) => ["Try", curlForRoute({ ...port, key }, summary)]);
  const details = [["Key", key], ...(extras ? [["Also", extras]] : []), ...more, ...viaDetails(diverted), ...tries];
  return [
    `${paint.green(verb)} ${paint.bold(describeTapPorts(tap))}${to ? ` → ${to}` : ""}${stateSuffix(state)}`,
    ...detailLines(details),
  ];
}

/** Returns the taps that have a port in the namespace, or all taps without one. Each gets its `key` as a field. */
export function tapsInNamespace(taps: TapReport[], namespace: string | undefined): (TapReport & { key: string })[] {
  const wanted = taps.filter(
    ({ ports }) => namespace === undefined || ports.some((port) => port.namespace === namespace),
  );
  return wanted.map((tap) => ({ ...tap, key: tap.rule.key }));
}
