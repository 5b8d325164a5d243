import type { ConnectionSummary } from "../../shared/protocol/daemon/api.ts";
import type { LinkReport, LinkSubjectRef, Links, PreviewCall } from "../../shared/protocol/preview/calls.ts";
import type { RouteGroupReport, SandboxReport } from "../../shared/protocol/sandbox/calls.ts";
import type { SandboxEndpoint } from "../../shared/protocol/sandbox/fields.ts";
import { codeOf } from "../../shared/util/errors.ts";
import type { GlobalOptions } from "../command.ts";
import { type Paint, print } from "../output/print.ts";
import { warn } from "../output/terminal.ts";
import { sanitizeStrings } from "../output/text.ts";
import type { SandboxClient } from "../sandbox/sandbox-client.ts";
import { reportComment, wantsMarkdown } from "./preview-markdown.ts";

type Report = SandboxReport | RouteGroupReport;

export interface LinkedEndpoint extends SandboxEndpoint {
  url?: string | undefined;
  preview?: Pick<LinkReport, "id" | "state" | "expiresAt">;
}

const NO_LINKS: Links = { links: [], warnings: [] };

/** Prints a sandbox or route group, with the preview link of each endpoint. */
export async function printWithLinks<R extends Report>(
  options: GlobalOptions,
  { previews, connection }: SandboxClient,
  report: R,
  render: (report: R, paint: Paint, connection: ConnectionSummary | undefined) => string[],
): Promise<void> {
  const { links, warnings } = await linksOf(previews, report);
  const endpoints = report.endpoints.map((each) => withLink(each, links));
  await print(options, { ...report, endpoints }, (shown, paint) =>
    wantsMarkdown(options) ? reportComment(shown, sanitizeStrings(links)) : render(shown, paint, connection),
  );
  for (const warning of warnings) warn(warning);
  if (wantsMarkdown(options) && links.length + warnings.length === 0) {
    warn(`It has no preview links. \`devtunnel preview --${subjectOf(report).type} ${report.name}\` says why.`);
  }
}

async function linksOf(previews: PreviewCall, report: Report): Promise<Links> {
  if (report.endpoints.length === 0 || report.status.reason.startsWith("Delet")) return NO_LINKS;
  return previews("endpoints", subjectOf(report)).catch((error: unknown) =>
    codeOf(error) === "unknown-call" ? NO_LINKS : Promise.reject(error),
  );
}

function subjectOf(report: Report): LinkSubjectRef {
  return { type: "workloads" in report ? "sandbox" : "routegroup", name: report.name };
}

function withLink(endpoint: SandboxEndpoint, links: LinkReport[]): LinkedEndpoint {
  const link = links.find((each) => each.endpoint === endpoint.name);
  if (!link) return endpoint;
  return { ...endpoint, url: link.url, preview: { id: link.id, state: link.state, expiresAt: link.expiresAt } };
}
