import { digestOf, type LinkToken, newLinkId, newLinkSecret } from "../../shared/protocol/preview/link-token.ts";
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
/** What is left below a record's limit is for revoking each of its links. */
const MOST_BYTES = 110 << 10;
const MOST_DIGESTS = 16;
/** How long past its expiry a link still says why it is dead. */
const REMEMBER_MS = 7 * DAY_MS;

/** This agent's links. The cluster has their digests, and only this process knows the secrets that it gave out. */
export class LinkStore {
  readonly #records: RecordStore<PreviewRecord>;
  readonly #name: string;
  readonly #hasEnded: (link: PreviewLink) => boolean;
  readonly #secrets = new Map<string, Promise<string>>();
  /** Everyone's links share a record, so writes side by side would only conflict. */
  readonly #inTurn = queue();

  constructor(setting: AgentContext, view: ClusterCache, hasEnded: (link: PreviewLink) => boolean) {
    this.#records = new RecordStore(setting, view, "preview", PreviewRecord);
    this.#name = setting.pod.namespace;
    this.#hasEnded = hasEnded;
  }

  /** Oldest first within a namespace. */
  all(): PreviewLink[] {
    const anchors = this.#records.named(this.#name);
    return anchors.flatMap(({ namespace, record }) => record.links.map((link) => ({ ...link, namespace })));
  }

  openedBy({ id, secret }: Pick<LinkToken, "id" | "secret">): PreviewLink | undefined {
    const digest = digestOf(secret);
    return this.all().find((link) => link.id === id && link.digests.includes(digest));
  }

  async add({ namespace, ...draft }: LinkDraft): Promise<PreviewLink> {
    const secret = newLinkSecret();
    const link = { id: newLinkId(), digests: [digestOf(secret)], ...draft };
    await this.#change(namespace, (links) => this.#fitted(namespace, [...links, link]));
    this.#secrets.set(keyOf({ ...link, namespace }), Promise.resolve(secret));
    return { ...link, namespace };
  }

  /** A link that an earlier process made gets one more secret. Those that were given out before go on working. */
  secretOf(link: PreviewLink): Promise<string> {
    const known = this.#secrets.get(keyOf(link));
    if (known) return known;
    const secret = newLinkSecret();
    const extended = (stored: StoredLink): StoredLink => {
      const [first = "", ...later] = stored.digests;
      return { ...stored, digests: [first, ...later.slice(2 - MOST_DIGESTS), digestOf(secret)] };
    };
    const stored = this.#change(link.namespace, (links) =>
      this.#fitted(
        link.namespace,
        links.map((each) => (each.id === link.id ? extended(each) : each)),
      ),
    ).then(() => secret);
    this.#secrets.set(keyOf(link), stored);
    stored.catch(() => this.#secrets.delete(keyOf(link)));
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

  /** Drops what expired long ago, and a record with the last of its links. */
  async forgetOld(): Promise<void> {
    const isRecent = ({ expiresAt }: StoredLink): boolean => Date.parse(expiresAt) + REMEMBER_MS > Date.now();
    const kept = new Set(this.all().map(keyOf));
    for (const key of this.#secrets.keys()) if (!kept.has(key)) this.#secrets.delete(key);
    for (const { namespace, record } of this.#records.named(this.#name)) {
      if (!record.links.every(isRecent)) await this.#change(namespace, (links) => links.filter(isRecent));
    }
    await this.#inTurn(async () => {
      if (this.#records.named(this.#name).every(({ record }) => record.links.length > 0)) return;
      for (const anchor of await this.#records.readFresh(this.#name)) {
        if (anchor.record.links.length === 0) await this.#records.remove(anchor);
      }
    });
  }

  /** Links that have ended make room, oldest first. */
  #fitted(namespace: string, links: StoredLink[]): StoredLink[] {
    if (links.length <= MAX_LINKS && Buffer.byteLength(JSON.stringify(links)) <= MOST_BYTES) return links;
    const ended = links.findIndex((link) => this.#hasEnded({ ...link, namespace }));
    if (ended >= 0) return this.#fitted(namespace, links.toSpliced(ended, 1));
    throw new UserError(`The namespace ${namespace} has as many preview links as can be kept (${links.length - 1}).`, {
      hint: "End some with `devtunnel preview revoke`.",
    });
  }

  #change(namespace: string, change: (links: StoredLink[]) => StoredLink[]): Promise<unknown> {
    const first = { version: 1 as const, name: this.#name, createdAt: new Date().toISOString() };
    return this.#inTurn(() =>
      this.#records.write(namespace, this.#name, (old) => ({ ...(old ?? first), links: change(old?.links ?? []) })),
    );
  }
}

/** With the namespace, or a record that copies another's id would be told that link's secret. */
export function keyOf({ namespace, id }: Pick<PreviewLink, "namespace" | "id">): string {
  return `${namespace}/${id}`;
}
