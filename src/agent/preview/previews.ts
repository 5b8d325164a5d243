import type { Duplex } from "node:stream";
import {
  type Admission,
  type Denial,
  denied,
  type LinkConnection,
  type LinkSource,
} from "../../shared/gateway/preview/verdict.ts";
import { previewOrigin } from "../../shared/gateway/preview-address.ts";
import { resetStream, splice } from "../../shared/net/splice.ts";
import { scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import { type LinkToken, parseLinkToken } from "../../shared/protocol/preview/link-token.ts";
import { isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { type StreamHeader, writeStreamReply } from "../../shared/protocol/tunnel/stream-header.ts";
import { messageOf } from "../../shared/util/errors.ts";
import type { GrantAddressFilter } from "../gateway/grant-filter.ts";
import { type AgentRoute, isSamePort } from "../intercept/route.ts";
import { OutboundDialer } from "../outbound/outbound.ts";
import type { Sandboxes } from "../sandbox/sandboxes.ts";
import {
  type FindPreviewGateway,
  noPreviewGatewayError,
  outsideRelayScopeError,
  type PreviewGateway,
} from "./gateways.ts";
import { permanentDenial, routesOf, temporaryDenial } from "./link-status.ts";
import { backendService } from "./link-target.ts";
import { keyOf, LinkStore, type PreviewLink } from "./store.ts";

const GATES = ["relay", "exposed"] as const;

/** Visitors share the link to a relay with laptops' tunnels, and must leave room for those. */
const MAX_CONNECTIONS = 2000;
export const MAX_CONNECTIONS_PER_LINK = 500;
const SWEEP_MS = 500;
const FORGET_MS = 3_600_000;

/** This agent's preview links, and their visitors' connections. */
export class Previews {
  readonly sandboxes: Sandboxes;
  readonly store: LinkStore;
  readonly #reach: GrantAddressFilter;
  readonly #entrances = new Map<(typeof GATES)[number], FindPreviewGateway>();
  /** By namespace. */
  readonly #outbounds = new Map<string, OutboundDialer>();
  /** A visit has no stream while it is dialled. */
  readonly #visits = new Set<{ link: string; stream?: Duplex }>();

  constructor(sandboxes: Sandboxes, reach: GrantAddressFilter, closed: AbortSignal) {
    const { context: setting, diversions } = sandboxes.deps;
    this.sandboxes = sandboxes;
    this.store = new LinkStore(setting, diversions.cache, (link) => permanentDenial(link, sandboxes) !== undefined);
    this.#reach = reach;
    const forget = (): unknown => this.store.forgetOld().catch((error: unknown) => setting.log(messageOf(error)));
    const timers = [setInterval(() => this.cutEnded(), SWEEP_MS).unref(), setInterval(forget, FORGET_MS).unref()];
    closed.addEventListener("abort", () => timers.forEach(clearInterval));
  }

  /** Has links printed for this gate, and returns what it serves them from. */
  serveAt(gate: (typeof GATES)[number], find: FindPreviewGateway): LinkSource {
    this.#entrances.set(gate, find);
    const admit = async (
      token: LinkToken,
    ): Promise<{ denial: Denial } | { admission: Admission; link: PreviewLink }> => {
      const link = this.store.openedBy(token);
      const entrance = link && (await find().catch(() => undefined));
      if (!link || entrance?.locator !== token.locator || !scopeIncludes(entrance.namespaces, link.namespace)) {
        return denied("unknown");
      }
      const denial = permanentDenial(link, this.sandboxes);
      const origin = previewOrigin(entrance.previewUrl, token.name);
      return denial ? { denial } : { admission: { key: link.key, origin, hosts: this.#hostsOf(link) }, link };
    };
    return {
      check: (token) => admit(token).then((found) => ("denial" in found ? found : { admission: found.admission })),
      connect: (token) => admit(token).then((found) => ("denial" in found ? found : this.#connect(token, found))),
    };
  }

  /** The gates for links into a namespace, a relay first. Rejects with the way to get one. */
  async entrancesTo(namespace: string): Promise<PreviewGateway[]> {
    const found = await Promise.allSettled(GATES.flatMap((gate) => this.#entrances.get(gate)?.() ?? []));
    const open = found.flatMap((each) => (each.status === "fulfilled" ? each.value : []));
    const usable = open.filter(({ namespaces }) => scopeIncludes(namespaces, namespace));
    if (usable.length > 0) return usable;
    if (open.length > 0) throw outsideRelayScopeError(namespace);
    throw found.find((each) => each.status === "rejected")?.reason ?? noPreviewGatewayError();
  }

  get hasGate(): boolean {
    return this.#entrances.size > 0;
  }

  /** Resets the connections of each link that has ended. */
  cutEnded(): void {
    if (this.#visits.size === 0) return;
    const visited = new Set([...this.#visits].map(({ link }) => link));
    const isLive = (link: PreviewLink): boolean => visited.has(keyOf(link)) && !permanentDenial(link, this.sandboxes);
    const live = new Set(this.store.all().filter(isLive).map(keyOf));
    for (const { link, stream } of this.#visits) if (stream && !live.has(link)) resetStream(stream);
  }

  async #connect(
    token: LinkToken,
    { link, admission }: { link: PreviewLink; admission: Admission },
  ): Promise<LinkConnection> {
    const pause = temporaryDenial(link, this.sandboxes);
    if (pause) return { denial: pause };
    const visit: { link: string; stream?: Duplex } = { link: keyOf(link) };
    const own = [...this.#visits].filter((each) => each.link === visit.link);
    if (own.length >= MAX_CONNECTIONS_PER_LINK || this.#visits.size >= MAX_CONNECTIONS) return denied("busy");
    this.#visits.add(visit);
    const stream = await this.#dial(link).catch(() => undefined);
    // It may have been revoked meanwhile.
    const ending = permanentDenial(this.store.openedBy(token) ?? link, this.sandboxes);
    if (!stream || ending) {
      stream?.destroy();
      this.#visits.delete(visit);
      return ending ? { denial: ending } : denied("unreachable", link.service);
    }
    visit.stream = stream.on("error", () => {}).once("close", () => this.#visits.delete(visit));
    return { admission, stream };
  }

  /** As a token for the link's namespace would, whatever the Service's name has come to lead to. */
  async #dial(link: PreviewLink): Promise<Duplex> {
    const { context: setting, diversions } = this.sandboxes.deps;
    const { service, namespace, port } = link;
    backendService(diversions.cache, link);
    const route = this.#entryRoute(link);
    // A mesh's routes act in the caller's sidecar, and the agent has none.
    if (route && isMesh(diversions.get(link)?.via)) {
      route.onMatch();
      return route.connect();
    }
    const filter = this.#reach.filterFor({ owner: "preview link", namespaces: [namespace] });
    const outbound =
      this.#outbounds.get(namespace) ?? new OutboundDialer(setting.network, setting.clusterDomain, filter);
    this.#outbounds.set(namespace, outbound);
    return outbound.connect(`${service}.${namespace}.svc.${setting.clusterDomain}`, port);
  }

  #entryRoute(link: PreviewLink): AgentRoute | undefined {
    return routesOf(link, this.sandboxes).find(({ spec }) => isSamePort(spec, link));
  }

  /** The Service's names, and the local address of a laptop that answers for it. */
  #hostsOf(link: PreviewLink): string[] {
    const labels = [link.service, link.namespace, "svc", this.sandboxes.deps.context.clusterDomain];
    const local = this.#entryRoute(link)?.spec;
    const names = labels.map((_, index) => labels.slice(0, index + 1).join("."));
    return local?.target.type === "laptop" ? [...names, local.to] : names;
  }
}

/** Answers a relay's `preview` stream with a verdict, and then joins it to the link's endpoint if it asked for that. */
export async function serveRelayedPreview(
  stream: Duplex,
  header: Extract<StreamHeader, { type: "preview" }>,
  links: LinkSource,
): Promise<void> {
  stream.on("error", () => {});
  const token = parseLinkToken(header.token);
  if (!token || !header.connect) return conclude(stream, token ? await links.check(token) : denied("unknown"));
  const connection = await links.connect(token);
  if ("denial" in connection) return conclude(stream, connection);
  writeStreamReply(stream, { admission: connection.admission });
  splice(stream, connection.stream);
}

function conclude(stream: Duplex, verdict: object): void {
  writeStreamReply(stream, verdict);
  stream.end().resume();
}
