import { withKeyInUrl } from "../../shared/gateway/preview-address.ts";
import type { LinkReport } from "../../shared/protocol/preview/calls.ts";
import type { RouteGroupReport, SandboxReport } from "../../shared/protocol/sandbox/calls.ts";
import { servicePortText } from "../output/phrases.ts";

// Formats `-o markdown`, which is meant as a comment on a pull request. Text from a sandbox's spec is escaped, so that
// it cannot add links or markup.

const WARNING = "Anyone who has a link can open it, with no login.";

/** Whether the user asked for `-o markdown`. Few commands support that format, so `GlobalOptions` leaves it out. */
export function wantsMarkdown({ output }: { output: string }): boolean {
  return output === "markdown";
}

export function linksComment(links: LinkReport[]): string[] {
  const name = links[0]?.name;
  return [
    name === undefined ? "### Preview" : `### Preview of ${inlineCode(name)}`,
    "",
    ...linkRows(links.map((link) => ({ name: link.endpoint ?? link.service, target: servicePortText(link), link }))),
    "",
    WARNING,
  ];
}

/** The comment's first line never changes, so that a CI job can find its earlier comment and replace it. */
export function reportComment(report: SandboxReport | RouteGroupReport, links: LinkReport[]): string[] {
  const { name, routingKey, status, spec, endpoints } = report;
  const isSandbox = "workloads" in report;
  const parts = isSandbox
    ? report.workloads.map((workload) => `${inlineCode(workload.name)} (${workload.type})`)
    : report.sandboxes.map(inlineCode);
  const rows = endpoints.map((each) => ({ ...each, link: links.find(({ endpoint }) => endpoint === each.name) }));
  const paragraphs = [
    [
      `<!-- devtunnel ${isSandbox ? "sandbox" : "routegroup"} ${name} -->`,
      `### ${isSandbox ? "Sandbox" : "Route group"} ${inlineCode(name)} is ${status.ready ? "ready" : "not ready"}`,
    ],
    status.message ? [escapeMarkdown(status.message)] : [],
    spec.description?.trim() ? [escapeMarkdown(spec.description)] : [],
    rows.length > 0 ? linkRows(rows) : [],
    [
      ...(parts.length > 0 ? [`- ${isSandbox ? "Workloads" : "Sandboxes"}: ${parts.join(", ")}`] : []),
      `- Header: ${inlineCode(`x-devtunnel-key: ${routingKey}`)}`,
    ],
    links.some(({ url }) => url) ? [WARNING] : [],
  ];
  return paragraphs.flatMap((lines) => (lines.length > 0 ? ["", ...lines] : [])).slice(1);
}

function linkRows(rows: { name: string; target: string; link: LinkReport | undefined }[]): string[] {
  const lines = rows.map(({ name, target, link }) => {
    const cells = link?.url
      ? [`[Open ${name}](${commentUrl(link.url, link)})`, `${link.expiresAt.slice(0, 16).replace("T", " ")} UTC`]
      : [`${name}: ${link?.state.replaceAll("-", " ") ?? "no link"}`, ""];
    return `| ${cells[0]} | ${inlineCode(target)} | ${cells[1]} |`;
  });
  return ["| Preview | Leads to | Until |", "| --- | --- | --- |", ...lines];
}

/** A developer's own key stays out of a comment, since it would go on working after the link has ended. */
function commentUrl(url: string, { type, key }: LinkReport): string {
  return (type === "intercept" ? url : withKeyInUrl(url, key)).replace(/[()<>|\\`]/g, percentEncode);
}

function inlineCode(value: string): string {
  return `\`${value.replace(/[`|]/g, percentEncode)}\``;
}

/** A zero-width joiner after each `@` keeps `@name` from notifying that user. */
function escapeMarkdown(value: string): string {
  const escaped = value.trim().replace(/[\\`*_[\]<>&|~#!$]|^[-+=]/g, "\\$&");
  return escaped.replaceAll("@", "@&zwj;");
}

function percentEncode(char: string): string {
  return `%${char.charCodeAt(0).toString(16).toUpperCase()}`;
}
