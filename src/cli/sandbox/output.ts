// Formats sandboxes, route groups and plugins as text for the terminal.
import type { ConnectionSummary } from "../../shared/protocol/daemon/api.ts";
import type { RouteGroupReport, SandboxReport, WorkloadReport } from "../../shared/protocol/sandbox/calls.ts";
import { curlForRoute, curlForUrl, servicePortText, stateSuffix } from "../output/phrases.ts";
import type { Paint } from "../output/print.ts";
import { alignColumns, detailLines, tableWithHeading } from "../output/text.ts";
import type { LinkedEndpoint } from "../preview/endpoint-links.ts";
import { outputsOf, type Plugin, paramsOf } from "./plugins.ts";

type Report = SandboxReport | RouteGroupReport;
type Fact = [label: string, values: (string | undefined)[]];

const STATES: Record<string, string> = { NotReady: "not ready", DeleteFailed: "not deleted" };
const UNITS = [
  ["d", 86_400],
  ["h", 3600],
  ["m", 60],
  ["s", 1],
] as const;

export function sandboxLines(
  sandbox: SandboxReport,
  paint: Paint,
  connection: ConnectionSummary | undefined,
): string[] {
  const [route] = sandbox.workloads.flatMap(({ routes }) => routes);
  const curl =
    endpointCurl(sandbox, connection) ?? (route && curlForRoute({ ...route, key: sandbox.routingKey }, connection));
  return reportLines("Sandbox", sandbox, paint, curl, [
    [
      "Labels",
      [
        Object.entries(sandbox.spec.labels ?? {})
          .map((pair) => pair.join("="))
          .join(", "),
      ],
    ],
    ["Workloads", alignColumns(sandbox.workloads.flatMap(workloadRows))],
    [
      "Resources",
      sandbox.resources.map(({ name, outputs }) => (outputs.length > 0 ? `${name}: ${outputs.join(", ")}` : name)),
    ],
  ]);
}

export function routeGroupLines(
  group: RouteGroupReport,
  paint: Paint,
  connection: ConnectionSummary | undefined,
): string[] {
  const curl = endpointCurl(group, connection);
  return reportLines("Route group", group, paint, curl, [["Sandboxes", [group.sandboxes.join(", ")]]]);
}

export function pluginLines({ name, namespace, spec }: Plugin, paint: Paint): string[] {
  const steps = (list: { name: string }[]): string[] => [list.map((step) => step.name).join(", ")];
  return [
    `Plugin ${paint.bold(name)}, in the namespace ${namespace}`,
    ...listedFacts([
      ["About", [spec.description?.trim()]],
      ["Image", [spec.runner.image]],
      ["Runs in", [spec.runner.namespace ?? "the namespace of a sandbox's first workload"]],
      ["Create", steps(spec.create)],
      ["Delete", steps(spec.delete)],
      ["Params", [paramsOf(spec).join(", ")]],
      ["Outputs", [outputsOf(spec).join(", ")]],
    ]),
  ];
}

/**
 * Formats the table of `sandbox list` or `routegroup list`. The last argument is the one column in which they differ.
 */
export function reportTable<T extends Report>(
  reports: T[],
  paint: Paint,
  [heading, cell]: [string, (report: T) => string],
): string[] {
  const rows = reports.map((report) => [
    ...[report.name, report.routingKey, stateOf(report, paint), cell(report), report.appliedBy],
    roughDuration(Date.now() - Date.parse(report.createdAt)),
    expiryText(report) ?? "never",
  ]);
  return tableWithHeading(["NAME", "KEY", "STATE", heading, "APPLIED BY", "AGE", "EXPIRES"], rows, paint);
}

function endpointCurl(
  { endpoints, routingKey }: Report,
  connection: ConnectionSummary | undefined,
): string | undefined {
  const endpoint = endpoints.find(({ target }) => /^http:\/\/[^/]+\.svc\b/.test(target));
  return endpoint && curlForUrl(endpoint.target, routingKey, connection);
}

function reportLines(
  noun: string,
  report: Report,
  paint: Paint,
  curl: string | undefined,
  extraFacts: Fact[],
): string[] {
  const { name, routingKey, status, spec, endpoints, appliedBy } = report;
  return [
    `${noun} ${paint.bold(name)} is ${stateOf(report, paint)}. ${status.message}`.trimEnd(),
    ...listedFacts([
      ["Key", [routingKey]],
      ["About", [spec.description]],
      ...extraFacts,
      ["Endpoints", alignColumns(endpoints.map(endpointRow))],
      ["Applied by", [appliedBy]],
      ["Expires", [expiryText(report)]],
      ["Try", [status.ready ? curl : undefined]],
    ]),
  ];
}

function listedFacts(facts: Fact[]): string[] {
  const rows = facts.flatMap(([label, values]) =>
    values.flatMap((value, index) => (value ? [[index === 0 ? label : "", value]] : [])),
  );
  return detailLines(rows);
}

function endpointRow({ name, target, url, preview }: LinkedEndpoint): string[] {
  return [name, target, url ?? (preview ? `(its link is ${preview.state.replaceAll("-", " ")})` : "")];
}

function workloadRows({ name, type, routes }: WorkloadReport): string[][] {
  if (routes.length === 0) return [[name, type, "no routes"]];
  return routes.map((route) => [
    name,
    type,
    `${servicePortText(route)}${route.to && ` → ${route.to}`}${stateSuffix(route.state)}`,
  ]);
}

function stateOf({ status: { ready, reason } }: Report, paint: Paint): string {
  return ready ? paint.green("ready") : paint.yellow(STATES[reason] ?? reason.toLowerCase());
}

function expiryText({ expiresAt }: Report): string | undefined {
  const left = Date.parse(expiresAt ?? "") - Date.now();
  return expiresAt && (left > 0 ? `in ${roughDuration(left)}` : "now");
}

/** Formats a duration in the largest unit that fits into it twice, such as `90s` or `3h`. */
export function roughDuration(ms: number): string {
  const [unit, seconds] = UNITS.find(([, size]) => ms >= 2000 * size) ?? UNITS[3];
  return `${Math.max(0, Math.round(ms / 1000 / seconds))}${unit}`;
}
