import { usageError } from "../../../shared/util/errors.ts";
import { servicePortText } from "../../output/phrases.ts";
import { print } from "../../output/print.ts";
import { withSandboxClient } from "../../sandbox/sandbox-client.ts";
import { parseLinkId, parseSubject, type SubjectOptions } from "../preview-flags.ts";

export async function run(options: SubjectOptions & { link?: string }): Promise<void> {
  const subject = parseSubject(options);
  if ((options.link === undefined) === (subject === undefined)) {
    throw usageError("Name a link, or a --sandbox or --routegroup, but not both.");
  }
  const which = subject ? { subject } : { id: parseLinkId(options.link ?? "") };
  const { links } = await withSandboxClient(options, ({ previews }) => previews("revoke", which));
  await print(options, links, (revoked) => {
    if (revoked.length > 0) return revoked.map((link) => `Revoked the link ${link.id} to ${servicePortText(link)}.`);
    return [subject ? `${subject.name} has no link to revoke.` : "That link has ended already."];
  });
}
