// This folder is the agent's side of preview links. The agent stores the links (store.ts), manages them for the CLI
// (calls.ts), and in this file checks each visitor's token and connects the visitor to the link's Service. The HTTP
// side, which runs in a relay or in the exposed agent, is in src/shared/gateway/preview.

import type { Duplex } from "node:stream";
import {
  denied,
  type LinkAdmission,
  type LinkConnection,
  type LinkDenial,
  type LinkSource,
} from "../../shared/gateway/preview/verdict.ts";
import { previewOrigin } from "../../shared/gateway/preview-address.ts";
import { resetStream, splice } from "../../shared/net/splice.ts";
import { scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import { type LinkToken, parseLinkToken } from "../../shared/protocol/preview/link-token.ts";
import { isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { type StreamHeader, writeStreamReply } from "../../shared/protocol/tunnel/stream-header.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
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
import { permanentDenial, routesOfLink, temporaryDenial } from "./link-status.ts";
import { backendService } from "./link-target.ts";
import { LinkStore, type PreviewLink, qualifiedLinkId } from "./store.ts";

/** The kinds of gateway, in order of preference. */
const GATEWAY_KINDS = ["relay", "exposed"] as const;

/** Visitors' streams share the connection to the relay with laptops' tunnels, and must leave room for those. */
const MAX_CONNECTIONS = 2000;
export const MAX_CONNECTIONS_PER_LINK = 500;
const SWEEP_MS = 500;
const FORGET_MS = 3_600_000;

const ignoreGatewayError = ignoreError("finding the gateway of a preview link");
const ignoreDialError = ignoreError("connecting to the Service of a preview link");
const ignoreStreamError = ignoreError("using a preview's stream");

interface VisitorConnection {
  /** The link's namespace and id, from `qualifiedLinkId`. */
  link: string;
  /** This is undefined while the connection is still being opened. */
  stream?: Duplex;
}

/** Holds this agent's preview links and the open connections of their visitors. */
export class Previews {
  readonly sandboxes: Sandboxes;
  readonly store: LinkStore;
  readonly #addressFilter: GrantAddressFilter;
  readonly #gateways = new Map<(typeof GATEWAY_KINDS)[number], FindPreviewGateway>();
  /** One dialer for each namespace that links lead to. */
  readonly #dialers = new Map<string, OutboundDialer>();
  readonly #connections = new Set<VisitorConnection>();

  constructor(sandboxes: Sandboxes, addressFilter: GrantAddressFilter, closed: AbortSignal) {
    const { context, diversions } = sandboxes.deps;
    this.sandboxes = sandboxes;
    this.store = new LinkStore(context, diversions.cache, (link) => permanentDenial(link, sandboxes) !== undefined);
    this.#addressFilter = addressFilter;
    const forget = (): unknown => this.store.forgetOld().catch((error: unknown) => context.log(messageOf(error)));
    const timers = [
      setInterval(() => this.disconnectEndedLinks(), SWEEP_MS).unref(),
      setInterval(forget, FORGET_MS).unref(),
    ];
    closed.addEventListener("abort", () => timers.forEach(clearInterval));
  }

  /**
   * Registers a gateway, so that links are reported with a URL at it. Returns the LinkSource that the gateway should
   * use.
   */
  serveAt(kind: (typeof GATEWAY_KINDS)[number], find: FindPreviewGateway): LinkSource {
    this.#gateways.set(kind, find);
    const admit = async (
      token: LinkToken,
    ): Promise<{ denial: LinkDenial } | { admission: LinkAdmission; link: PreviewLink }> => {
      const link = this.store.findByToken(token);
      const gateway = link && (await find().catch(ignoreGatewayError));
      if (!link || gateway?.locator !== token.locator || !scopeIncludes(gateway.namespaces, link.namespace)) {
        return denied("unknown");
      }
      const denial = permanentDenial(link, this.sandboxes);
      const origin = previewOrigin(gateway.previewUrl, token.name);
      return denial ? { denial } : { admission: { key: link.key, origin, hosts: this.#hostsOf(link) }, link };
    };
    return {
      check: (token) => admit(token).then((found) => ("denial" in found ? found : { admission: found.admission })),
      connect: (token) => admit(token).then((found) => ("denial" in found ? found : this.#connect(token, found))),
    };
  }

  /**
   * Returns the gateways that can serve links into a namespace, the relay first. If there is none, the error says how
   * to get one.
   */
  async gatewaysFor(namespace: string): Promise<PreviewGateway[]> {
    const found = await Promise.allSettled(GATEWAY_KINDS.flatMap((kind) => this.#gateways.get(kind)?.() ?? []));
    const open = found.flatMap((each) => (each.status === "fulfilled" ? each.value : []));
    const usable = open.filter(({ namespaces }) => scopeIncludes(namespaces, namespace));
    if (usable.length > 0) return usable;
    if (open.length > 0) throw outsideRelayScopeError(namespace);
    throw found.find((each) => each.status === "rejected")?.reason ?? noPreviewGatewayError();
  }

  get hasGateway(): boolean {
    return this.#gateways.size > 0;
  }

  /** Resets the open connections of every link that has ended. */
  disconnectEndedLinks(): void {
    if (this.#connections.size === 0) return;
    const inUse = new Set([...this.#connections].map(({ link }) => link));
    const isLive = (link: PreviewLink): boolean =>
      inUse.has(qualifiedLinkId(link)) && !permanentDenial(link, this.sandboxes);
    const live = new Set(this.store.all().filter(isLive).map(qualifiedLinkId));
    for (const { link, stream } of this.#connections) if (stream && !live.has(link)) resetStream(stream);
  }

  async #connect(
    token: LinkToken,
    { link, admission }: { link: PreviewLink; admission: LinkAdmission },
  ): Promise<LinkConnection> {
    const unavailable = temporaryDenial(link, this.sandboxes);
    if (unavailable) return { denial: unavailable };
    const connection: VisitorConnection = { link: qualifiedLinkId(link) };
    const own = [...this.#connections].filter((each) => each.link === connection.link);
    if (own.length >= MAX_CONNECTIONS_PER_LINK || this.#connections.size >= MAX_CONNECTIONS) return denied("busy");
    this.#connections.add(connection);
    const stream = await this.#dial(link).catch(ignoreDialError);
    // The link may have been revoked while the connection was being opened.
    const ended = permanentDenial(this.store.findByToken(token) ?? link, this.sandboxes);
    if (!stream || ended) {
      stream?.destroy();
      this.#connections.delete(connection);
      return ended ? { denial: ended } : denied("unreachable", link.service);
    }
    connection.stream = stream.on("error", ignoreStreamError).once("close", () => this.#connections.delete(connection));
    return { admission, stream };
  }

  /**
   * Connects to the link's Service with the restrictions of a token for that one namespace. So the link cannot reach
   * another namespace, whatever the Service's name resolves to by now.
   */
  async #dial(link: PreviewLink): Promise<Duplex> {
    const { context, diversions } = this.sandboxes.deps;
    const { service, namespace, port } = link;
    backendService(diversions.cache, link);
    const route = this.#backendRoute(link);
    // A mesh applies its routes in the caller's sidecar. The agent has no sidecar, so it follows the route itself.
    if (route && isMesh(diversions.get(link)?.via)) {
      route.onMatch();
      return route.connect();
    }
    const filter = this.#addressFilter.filterFor({ owner: "preview link", namespaces: [namespace] });
    const dialer = this.#dialers.get(namespace) ?? new OutboundDialer(context.network, context.clusterDomain, filter);
    this.#dialers.set(namespace, dialer);
    return dialer.connect(`${service}.${namespace}.svc.${context.clusterDomain}`, port);
  }

  /** Returns the link's route on the very Service port that the link leads to, if there is one. */
  #backendRoute(link: PreviewLink): AgentRoute | undefined {
    return routesOfLink(link, this.sandboxes).find(({ spec }) => isSamePort(spec, link));
  }

  /**
   * Returns the names that the app may use for itself: the Service's DNS names, and the local address if a laptop
   * serves it.
   */
  #hostsOf(link: PreviewLink): string[] {
    const labels = [link.service, link.namespace, "svc", this.sandboxes.deps.context.clusterDomain];
    const local = this.#backendRoute(link)?.spec;
    const names = labels.map((_, index) => labels.slice(0, index + 1).join("."));
    return local?.target.type === "laptop" ? [...names, local.to] : names;
  }
}

/**
 * Handles a `preview` stream from a relay. Replies with the verdict on the link, and then, if the relay asked to
 * connect and the link is admitted, joins the stream to the link's Service.
 */
export async function serveRelayedPreview(
  stream: Duplex,
  header: Extract<StreamHeader, { type: "preview" }>,
  links: LinkSource,
): Promise<void> {
  stream.on("error", ignoreStreamError);
  const token = parseLinkToken(header.token);
  if (!token || !header.connect) return replyAndEnd(stream, token ? await links.check(token) : denied("unknown"));
  const connection = await links.connect(token);
  if ("denial" in connection) return replyAndEnd(stream, connection);
  writeStreamReply(stream, { admission: connection.admission });
  splice(stream, connection.stream);
}

function replyAndEnd(stream: Duplex, verdict: object): void {
  writeStreamReply(stream, verdict);
  stream.end().resume();
}
