import { namingKey } from "../../shared/gateway/preview-address.ts";
import type { LinkReport } from "../../shared/protocol/preview/calls.ts";
import type { RouteGroupReport, SandboxReport } from "../../shared/protocol/sandbox/calls.ts";
import { portOf } from "../output/wording.ts";

// Comments for a pull request. Whatever a spec says stays text in them.

const WARNING = "Anyone who has a link can open it, with no login.";

/** Most commands never get this format, so their options' type leaves it out. */
export function wantsMarkdown({ output }: { output: string }): boolean {
  return output === "markdown";
}

export function linksComment(links: LinkReport[]): string[] {
  const name = links[0]?.name;
  return [
    name === undefined ? "### Preview" : `### Preview of ${code(name)}`,
    "",
    ...linkRows(links.map((link) => ({ name: link.endpoint ?? link.service, target: portOf(link), link }))),
    "",
    WARNING,
  ];
}

/** Its first line is the same each time, so that a job can find its earlier comment and replace it. */
export function reportComment(report: SandboxReport | RouteGroupReport, links: LinkReport[]): string[] {
  const { name, routingKey, status, spec, endpoints } = report;
  const isSandbox = "workloads" in report;
  const parts = isSandbox
    ? report.workloads.map((workload) => `${code(workload.name)} (${workload.type})`)
    : report.sandboxes.map(code);
  const rows = endpoints.map((each) => ({ ...each, link: links.find(({ endpoint }) => endpoint === each.name) }));
  const paragraphs = [
    [
      `<!-- devtunnel ${isSandbox ? "sandbox" : "routegroup"} ${name} -->`,
      `### ${isSandbox ? "Sandbox" : "Route group"} ${code(name)} is ${status.ready ? "ready" : "not ready"}`,
    ],
    status.message ? [text(status.message)] : [],
    spec.description?.trim() ? [text(spec.description)] : [],
    rows.length > 0 ? linkRows(rows) : [],
    [
      ...(parts.length > 0 ? [`- ${isSandbox ? "Workloads" : "Sandboxes"}: ${parts.join(", ")}`] : []),
      `- Header: ${code(`x-devtunnel-key: ${routingKey}`)}`,
    ],
    links.some(({ url }) => url) ? [WARNING] : [],
  ];
  return paragraphs.flatMap((lines) => (lines.length > 0 ? ["", ...lines] : [])).slice(1);
}

function linkRows(rows: { name: string; target: string; link: LinkReport | undefined }[]): string[] {
  const lines = rows.map(({ name, target, link }) => {
    const cells = link?.url
      ? [`[Open ${name}](${destination(link.url, link)})`, `${link.expiresAt.slice(0, 16).replace("T", " ")} UTC`]
      : [`${name}: ${link?.state.replaceAll("-", " ") ?? "no link"}`, ""];
    return `| ${cells[0]} | ${code(target)} | ${cells[1]} |`;
  });
  return ["| Preview | Leads to | Until |", "| --- | --- | --- |", ...lines];
}

/** A developer's own key stays out of a comment, since it would go on working after the link has ended. */
function destination(url: string, { type, key }: LinkReport): string {
  return (type === "intercept" ? url : namingKey(url, key)).replace(/[()<>|\\`]/g, percent);
}

function code(value: string): string {
  return `\`${value.replace(/[`|]/g, percent)}\``;
}

/** The joiner keeps `@name` from notifying someone. */
function text(value: string): string {
  const escaped = value.trim().replace(/[\\`*_[\]<>&|~#!$]|^[-+=]/g, "\\$&");
  return escaped.replaceAll("@", "@&zwj;");
}

function percent(char: string): string {
  return `%${char.charCodeAt(0).toString(16).toUpperCase()}`;
}
