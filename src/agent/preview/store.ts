import {
  digestLinkSecret,
  type LinkToken,
  newLinkId,
  newLinkSecret,
} from "../../shared/protocol/preview/link-token.ts";
import { PreviewRecord, type StoredLink } from "../../shared/protocol/preview/record.ts";
import { DAY_MS } from "../../shared/util/duration.ts";
import { UserError } from "../../shared/util/errors.ts";
import { queue } from "../../shared/util/serial.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import { RecordStore } from "../sandbox/records.ts";

export interface PreviewLink extends StoredLink {
  namespace: string;
}

type LinkDraft = Omit<PreviewLink, "id" | "digests">;

export const MAX_LINKS = 200;
/** This is below the size limit of a record, to leave room for adding `revokedAt` to every link. */
const MAX_BYTES = 110 << 10;
/** The most secrets that open one link. The original secret and the newest ones are kept. */
const MAX_DIGESTS = 16;
/** How long a link is kept after it expires, so that visitors can be told why it no longer works. */
const REMEMBER_MS = 7 * DAY_MS;

/**
 * Stores this agent's links in the cluster. Only digests are stored there; the secrets are kept in this process's
 * memory.
 */
export class LinkStore {
  readonly #records: RecordStore<PreviewRecord>;
  readonly #name: string;
  readonly #hasEnded: (link: PreviewLink) => boolean;
  readonly #secrets = new Map<string, Promise<string>>();
  /** Writes are queued because all links of a namespace share one record, so concurrent writes would only conflict. */
  readonly #enqueue = queue();

  constructor(context: AgentContext, cache: ClusterCache, hasEnded: (link: PreviewLink) => boolean) {
    this.#records = new RecordStore(context, cache, "preview", PreviewRecord);
    this.#name = context.pod.namespace;
    this.#hasEnded = hasEnded;
  }

  /** Returns every link. Within a namespace, the oldest comes first. */
  all(): PreviewLink[] {
    const ownerServices = this.#records.named(this.#name);
    return ownerServices.flatMap(({ namespace, record }) => record.links.map((link) => ({ ...link, namespace })));
  }

  findByToken({ id, secret }: Pick<LinkToken, "id" | "secret">): PreviewLink | undefined {
    const digest = digestLinkSecret(secret);
    return this.all().find((link) => link.id === id && link.digests.includes(digest));
  }

  async add({ namespace, ...draft }: LinkDraft): Promise<PreviewLink> {
    const secret = newLinkSecret();
    const link = { id: newLinkId(), digests: [digestLinkSecret(secret)], ...draft };
    await this.#change(namespace, (links) => this.#fitToLimits(namespace, [...links, link]));
    this.#secrets.set(qualifiedLinkId({ ...link, namespace }), Promise.resolve(secret));
    return { ...link, namespace };
  }

  /**
   * Returns a secret that opens the link. If the link was created before this process started, its secret is unknown
   * here, so another one is added. URLs that were given out earlier keep working, within MAX_DIGESTS.
   */
  secretOf(link: PreviewLink): Promise<string> {
    const known = this.#secrets.get(qualifiedLinkId(link));
    if (known) return known;
    const secret = newLinkSecret();
    const extended = (stored: StoredLink): StoredLink => {
      const [first = "", ...later] = stored.digests;
      return { ...stored, digests: [first, ...later.slice(2 - MAX_DIGESTS), digestLinkSecret(secret)] };
    };
    const stored = this.#change(link.namespace, (links) =>
      this.#fitToLimits(
        link.namespace,
        links.map((each) => (each.id === link.id ? extended(each) : each)),
      ),
    ).then(() => secret);
    this.#secrets.set(qualifiedLinkId(link), stored);
    // The caller gets the error from the returned promise. Forgetting the failure lets the next call try again.
    stored.catch(() => this.#secrets.delete(qualifiedLinkId(link)));
    return stored;
  }

  async revoke(revoked: PreviewLink[], revokedAt: string): Promise<void> {
    for (const namespace of new Set(revoked.map((link) => link.namespace))) {
      const ids = revoked.flatMap((link) => (link.namespace === namespace ? link.id : []));
      await this.#change(namespace, (links) =>
        links.map((each) => (ids.includes(each.id) ? { ...each, revokedAt } : each)),
      );
    }
  }

  /** Removes the links that expired more than REMEMBER_MS ago, and deletes each record that has no links left. */
  async forgetOld(): Promise<void> {
    const isRecent = ({ expiresAt }: StoredLink): boolean => Date.parse(expiresAt) + REMEMBER_MS > Date.now();
    const kept = new Set(this.all().map(qualifiedLinkId));
    for (const key of this.#secrets.keys()) if (!kept.has(key)) this.#secrets.delete(key);
    for (const { namespace, record } of this.#records.named(this.#name)) {
      if (!record.links.every(isRecent)) await this.#change(namespace, (links) => links.filter(isRecent));
    }
    await this.#enqueue(async () => {
      if (this.#records.named(this.#name).every(({ record }) => record.links.length > 0)) return;
      for (const ownerService of await this.#records.readFresh(this.#name)) {
        if (ownerService.record.links.length === 0) await this.#records.remove(ownerService);
      }
    });
  }

  /** Makes the list fit the record's limits by dropping ended links, oldest first. Throws if that is not enough. */
  #fitToLimits(namespace: string, links: StoredLink[]): StoredLink[] {
    if (links.length <= MAX_LINKS && Buffer.byteLength(JSON.stringify(links)) <= MAX_BYTES) return links;
    const ended = links.findIndex((link) => this.#hasEnded({ ...link, namespace }));
    if (ended >= 0) return this.#fitToLimits(namespace, links.toSpliced(ended, 1));
    throw new UserError(`The namespace ${namespace} has as many preview links as can be kept (${links.length - 1}).`, {
      hint: "End some with `devtunnel preview revoke`.",
    });
  }

  #change(namespace: string, change: (links: StoredLink[]) => StoredLink[]): Promise<unknown> {
    const first = { version: 1 as const, name: this.#name, createdAt: new Date().toISOString() };
    return this.#enqueue(() =>
      this.#records.write(namespace, this.#name, (old) => ({ ...(old ?? first), links: change(old?.links ?? []) })),
    );
  }
}

/**
 * Identifies a link. The namespace is included so that someone who copies a link's id into a record in their own
 * namespace is not given that link's secret.
 */
export function qualifiedLinkId({ namespace, id }: Pick<PreviewLink, "namespace" | "id">): string {
  return `${namespace}/${id}`;
}
