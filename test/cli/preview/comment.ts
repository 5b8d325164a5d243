import { linksComment } from "../../../src/cli/preview/preview-markdown.ts";

/** The address that a comment for a pull request gives for this link. */
export function commentedLink(link: { type: string; url: string; key: string }) {
  const place = { service: "web", namespace: "shop", port: 80, expiresAt: "2030-01-02T03:04:05.000Z" };
  return /\[Open web\]\((.*?)\)/.exec(linksComment([{ ...place, ...link }]).join("\n"))[1];
}
