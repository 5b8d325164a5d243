import type { Paint } from "../../output/print.ts";
import { pluralize } from "../../output/text.ts";
import type { DifferenceExample, DifferenceGroup, DiffReport, ReplayReport } from "../diff/comparison.ts";
import { escapeInvisible } from "../inspector/cells.ts";
import { countRequests, reasonLines } from "../recording/reasons.ts";

const GROUPS_SHOWN = 20;
const REQUEST_LENGTH = 100;

/**
 * Formats a replay's report: the differences, the requests that were left out, and a summary. Invisible characters from
 * the recording are escaped here.
 */
export function replayLines(report: ReplayReport, to: string, paint: Paint): string[] {
  const { diff } = report;
  return [
    ...(diff ? differenceLines(diff, paint) : []),
    ...reasonLines("Failed", report.failed).map((line) => paint.red(line)),
    ...reasonLines("Skipped", report.skipped),
    ...reasonLines("Did not compare", diff?.notCompared ?? []),
    ...reasonLines("Compared only the status and headers of", diff?.headOnly ?? []),
    paint.bold(summaryLine(report, to)),
  ];
}

function differenceLines({ differences, unlisted }: DiffReport, paint: Paint): string[] {
  const lines = differences.slice(0, GROUPS_SHOWN).flatMap((group) => [...groupLines(group, paint), ""]);
  const rest = differences.length - GROUPS_SHOWN;
  if (rest <= 0) return lines;
  const beyond = unlisted > 0 ? `, and ${unlisted} differences beyond those` : "";
  return [...lines, `There are ${rest} more kinds of difference, which -o json lists${beyond}.`];
}

function groupLines({ at, change, requests, examples }: DifferenceGroup, paint: Paint): string[] {
  const exampleLines = (example: DifferenceExample): string[] => {
    const { id, request, recorded, replayed } = example;
    const shown = request.length > REQUEST_LENGTH ? `${request.slice(0, REQUEST_LENGTH)}…` : request;
    return [
      `  ${escapeInvisible(shown)}  ${paint.dim(escapeInvisible(example.at === at ? `(${id})` : `(${id}) at ${example.at}`))}`,
      ...(recorded === undefined ? [] : [paint.red(`    - ${escapeInvisible(recorded)}`)]),
      ...(replayed === undefined ? [] : [paint.green(`    + ${escapeInvisible(replayed)}`)]),
    ];
  };
  const rest = requests.length - examples.length;
  return [
    `${paint.bold(at === "$" ? "$ (the body)" : escapeInvisible(at))} ${change} in ${pluralize(requests.length, "response")}`,
    ...examples.flatMap(exampleLines),
    ...(rest > 0 ? [paint.dim(`  and ${rest} more`)] : []),
  ];
}

function summaryLine({ replayed, statuses, failed, skipped, diff }: ReplayReport, to: string): string {
  const outcomes = diff
    ? [`${diff.same} the same`, `${diff.different} different`]
    : Object.entries(statuses).map(([status, count]) => `${count} × ${status}`);
  const others = Object.entries({ failed, skipped })
    .filter(([, reasons]) => reasons.length > 0)
    .map(([what, reasons]) => `; ${countRequests(reasons)} ${what}`);
  const details = replayed > 0 ? `: ${outcomes.join(", ")}` : "";
  return `Replayed ${pluralize(replayed, "request")} to ${to}${details}${others.join("")}.`;
}
