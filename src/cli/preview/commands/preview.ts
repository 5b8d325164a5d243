// The preview folder holds the commands that show a change in a browser. `preview` manages links, which the agent
// stores and which add a routing key to a visitor's requests. `extension` writes the browser extension.
import { Argument } from "@commander-js/extra-typings";
import type { LinkReport, Links } from "../../../shared/protocol/preview/calls.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { defineCommand } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { servicePortText } from "../../output/phrases.ts";
import { print } from "../../output/print.ts";
import { note, warn } from "../../output/terminal.ts";
import {
  emptyIfNoAgent,
  type SandboxClient,
  sandboxClientFor,
  withSandboxClient,
} from "../../sandbox/sandbox-client.ts";
import {
  PREVIEW_ARGUMENTS,
  PREVIEW_FLAGS,
  parseLinkId,
  parseLinkRequest,
  parseSubject,
  subjectFlags,
} from "../preview-flags.ts";
import { linksComment, wantsMarkdown } from "../preview-markdown.ts";
import { describeLink, linkTable, urlLines } from "../preview-text.ts";

const listCommand = defineCommand({
  description: "Show the links that have not expired or been revoked",
  flags: subjectFlags("show only the links of this"),
  examples: ["devtunnel preview list"],
  async run(options) {
    const subject = parseSubject(options);
    const all = await withSandboxClient(options, async ({ previews }) => {
      const read: LinkReport[] = [];
      for (;;) {
        const { links } = await previews("list", { subject, after: read.at(-1)?.id });
        if (links.length === 0) return read;
        read.push(...links);
      }
    }).catch(emptyIfNoAgent);
    await print(
      options,
      all.toSorted((a, b) => a.createdAt.localeCompare(b.createdAt)),
      linkTable,
    );
  },
});

const revokeCommand = defineCommand({
  description: "Revoke a link, and close its open connections",
  arguments: [new Argument("[link]", "the link's id or URL")],
  flags: subjectFlags("revoke every link of this"),
  examples: ["devtunnel preview revoke k3f9x2ab", "devtunnel preview revoke --sandbox pr-482"],
  async run(options) {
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
  },
});

export const command = defineCommand({
  description: "Print a link that shows your intercepts, or a sandbox, in any browser",
  arguments: PREVIEW_ARGUMENTS,
  flags: PREVIEW_FLAGS,
  printsMarkdown: true,
  subcommands: { list: listCommand, revoke: revokeCommand },
  examples: [
    "devtunnel preview frontend --ttl 4h # your intercepts, as seen through frontend",
    "devtunnel preview --sandbox pr-482 -o markdown",
  ],
  async run(options) {
    const request = parseLinkRequest(options);
    const create = ({ previews, namespace }: SandboxClient): Promise<Links> =>
      previews("create", { ...request, defaultNamespace: namespace });
    // A link to intercepts needs the connection that holds them. A link to a sandbox or route group needs none.
    const { links, warnings } = await (request.subject
      ? withSandboxClient(options, create)
      : create(sandboxClientFor(await requireDaemon(options), options)));
    await print(options, links, wantsMarkdown(options) ? linksComment : urlLines);
    if (options.output === "text") for (const link of links) note(describeLink(link));
    for (const warning of warnings) warn(warning);
    const paused = links.find(({ state }) => state !== "active");
    if (paused) warn(`For now, visitors get a page that says: ${paused.state.replaceAll("-", " ")}.`);
    const unencrypted = links.find(({ url }) => url?.startsWith("http:"));
    if (unencrypted) warn("The link and all that it shows travel unencrypted.");
  },
});
