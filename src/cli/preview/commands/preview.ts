import type { Links } from "../../../shared/protocol/preview/calls.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { print } from "../../output/print.ts";
import { note, warn } from "../../output/terminal.ts";
import { type SandboxClient, sandboxClientFor, withSandboxClient } from "../../sandbox/sandbox-client.ts";
import { type PreviewOptions, parseLinkRequest } from "../preview-flags.ts";
import { linksComment, wantsMarkdown } from "../preview-markdown.ts";
import { describeLink, urlLines } from "../preview-text.ts";

export async function run(options: PreviewOptions): Promise<void> {
  const order = parseLinkRequest(options);
  const create = ({ previews, namespace }: SandboxClient): Promise<Links> =>
    previews("create", { ...order, defaultNamespace: namespace });
  // Intercepts belong to the connection, where a sandbox needs none.
  const { links, warnings } = await (order.subject
    ? withSandboxClient(options, create)
    : create(sandboxClientFor(await requireDaemon(options), options)));
  await print(options, links, wantsMarkdown(options) ? linksComment : urlLines);
  if (options.output === "text") for (const link of links) note(describeLink(link));
  for (const warning of warnings) warn(warning);
  const paused = links.find(({ state }) => state !== "active");
  if (paused) warn(`For now, visitors get a page that says: ${paused.state.replaceAll("-", " ")}.`);
  const inClear = links.find(({ url }) => url?.startsWith("http:"));
  if (inClear) warn("The link and all that it shows travel unencrypted.");
}
