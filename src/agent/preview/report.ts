import { linkUrl } from "../../shared/gateway/preview-address.ts";
import type { LinkReport } from "../../shared/protocol/preview/calls.ts";
import type { Previews } from "./previews.ts";
import { effectiveExpiry, permanentDenial, temporaryDenial } from "./link-status.ts";
import type { PreviewLink } from "./store.ts";

export async function reportLink(previews: Previews, link: PreviewLink): Promise<LinkReport> {
  const { sandboxes } = previews;
  const { id, shows, service, namespace, port, key, createdBy, createdAt } = link;
  const ending = permanentDenial(link, sandboxes);
  const [url, directUrl] = ending ? [] : await urlsOf(previews, link);
  const subject = shows.type === "intercept" ? undefined : shows;
  return {
    id,
    url,
    directUrl,
    state: (ending ?? temporaryDenial(link, sandboxes))?.reason ?? (url ? "active" : "not-served"),
    type: shows.type,
    name: subject?.name,
    endpoint: subject?.endpoint?.name,
    service,
    namespace,
    port,
    key,
    createdBy,
    createdAt,
    expiresAt: effectiveExpiry(link, sandboxes),
  };
}

async function urlsOf(previews: Previews, link: PreviewLink): Promise<string[]> {
  const entrances = await previews.entrancesTo(link.namespace).catch(() => []);
  if (entrances.length === 0) return [];
  const secret = await previews.store.secretOf(link);
  return entrances.map(({ previewUrl, locator }) => linkUrl(previewUrl, locator + link.id, secret, link.path));
}
