import type { LinkReport } from "../../shared/protocol/preview/calls.ts";
import { servicePortText } from "../output/phrases.ts";
import type { Paint } from "../output/print.ts";
import { alignColumns, tableWithHeading } from "../output/text.ts";
import { roughDuration } from "../sandbox/output.ts";

const NOUNS: Record<string, string> = { sandbox: "sandbox", routegroup: "route group" };

/** A single link is printed as its bare URL, so that a script can use `$(devtunnel preview)`. */
export function urlLines(links: LinkReport[]): string[] {
  return alignColumns(links.map(({ endpoint = "", url = "" }) => (links.length === 1 ? [url] : [endpoint, url])));
}

export function describeLink(link: LinkReport): string {
  const { id, type, name, key } = link;
  const what = name === undefined ? `your key ${key}` : `the ${NOUNS[type]} ${name}`;
  const end = `until it expires in ${timeLeft(link)}, or \`devtunnel preview revoke ${id}\``;
  return `Anyone with the link can use ${servicePortText(link)} with ${what}, ${end}.`;
}

export function linkTable(links: LinkReport[], paint: Paint): string[] {
  if (links.length === 0) return ["There are no preview links."];
  const rows = links.map((link) => [
    link.id,
    `${NOUNS[link.type] ?? "key"} ${link.name ?? link.key}`,
    servicePortText(link),
    (link.state === "active" ? paint.green : paint.yellow)(link.state.replaceAll("-", " ")),
    link.createdBy,
    `in ${timeLeft(link)}`,
    link.url ?? "-",
  ]);
  return tableWithHeading(["ID", "SHOWS", "ENTERS AT", "STATE", "MADE BY", "EXPIRES", "URL"], rows, paint);
}

function timeLeft({ expiresAt }: LinkReport): string {
  return roughDuration(Date.parse(expiresAt) - Date.now());
}
