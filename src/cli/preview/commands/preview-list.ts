import type { LinkReport } from "../../../shared/protocol/preview/calls.ts";
import { print } from "../../output/print.ts";
import { emptyIfNoAgent, withSandboxClient } from "../../sandbox/sandbox-client.ts";
import { parseSubject, type SubjectOptions } from "../preview-flags.ts";
import { linkTable } from "../preview-text.ts";

export async function run(options: SubjectOptions): Promise<void> {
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
}
