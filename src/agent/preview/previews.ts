import type { Duplex } from "node:stream";
import {
  type Admission,
  type Connection,
  type Denial,
  denied,
  type LinkSource,
} from "../../shared/gateway/preview/verdict.ts";
import { originOf } from "../../shared/gateway/preview-address.ts";
import { reset } from "../../shared/net/splice.ts";
import { covers } from "../../shared/protocol/gateway/grant.ts";
import type { LinkToken } from "../../shared/protocol/preview/preview-token.ts";
import { isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { messageOf } from "../../shared/util/errors.ts";
import type { GrantReach } from "../gateway/grant-reach.ts";
import { isSamePort, type Route } from "../intercept/routes.ts";
import { Outbound } from "../outbound/outbound.ts";
import type { Sandboxes } from "../sandbox/sandboxes.ts";
import { type Entrance, type FindEntrance, nowhereToServe, outOfRelaysReach } from "./entrances.ts";
import { enteredService } from "./entry.ts";
import { endingOf, pauseOf, routesOf } from "./standing.ts";
import { keyOf, type Link, LinkStore } from "./store.ts";

const GATES = ["relay", "exposed"] as const;

/** Visitors share the link to a relay with laptops' tunnels, and must leave room for those. */
const MOST_CONNECTIONS = 2000;
export const MOST_CONNECTIONS_OF_A_LINK = 500;
const SWEEP_MS = 500;
const FORGET_MS = 3_600_000;

/** This agent's preview links, and their visitors' connections. */
export class Previews {
  readonly sandboxes: Sandboxes;
  readonly store: LinkStore;
  readonly #reach: GrantReach;
  readonly #entrances = new Map<(typeof GATES)[number], FindEntrance>();
  /** By namespace. */
  readonly #outbounds = new Map<string, Outbound>();
  /** A visit has no stream while it is dialled. */
  readonly #visits = new Set<{ link: string; stream?: Duplex }>();

  constructor(sandboxes: Sandboxes, reach: GrantReach, closed: AbortSignal) {
    const { setting, diversions } = sandboxes.host;
    this.sandboxes = sandboxes;
    this.store = new LinkStore(setting, diversions.view, (link) => endingOf(link, sandboxes) !== undefined);
    this.#reach = reach;
    const forget = (): unknown => this.store.forgetOld().catch((error: unknown) => setting.log(messageOf(error)));
    const timers = [setInterval(() => this.cutEnded(), SWEEP_MS).unref(), setInterval(forget, FORGET_MS).unref()];
    closed.addEventListener("abort", () => timers.forEach(clearInterval));
  }

  /** Has links printed for this gate, and returns what it serves them from. */
  serveAt(gate: (typeof GATES)[number], find: FindEntrance): LinkSource {
    this.#entrances.set(gate, find);
    const admit = async (token: LinkToken): Promise<{ denial: Denial } | { admission: Admission; link: Link }> => {
      const link = this.store.openedBy(token);
      const entrance = link && (await find().catch(() => undefined));
      if (!link || entrance?.locator !== token.locator || !covers(entrance.namespaces, link.namespace)) {
        return denied("unknown");
      }
      const denial = endingOf(link, this.sandboxes);
      const origin = originOf(entrance.previewUrl, token.name);
      return denial ? { denial } : { admission: { key: link.key, origin, hosts: this.#hostsOf(link) }, link };
    };
    return {
      check: (token) => admit(token).then((found) => ("denial" in found ? found : { admission: found.admission })),
      connect: (token) => admit(token).then((found) => ("denial" in found ? found : this.#connect(token, found))),
    };
  }

  /** The gates for links into a namespace, a relay first. Rejects with the way to get one. */
  async entrancesTo(namespace: string): Promise<Entrance[]> {
    const found = await Promise.allSettled(GATES.flatMap((gate) => this.#entrances.get(gate)?.() ?? []));
    const open = found.flatMap((each) => (each.status === "fulfilled" ? each.value : []));
    const usable = open.filter(({ namespaces }) => covers(namespaces, namespace));
    if (usable.length > 0) return usable;
    if (open.length > 0) throw outOfRelaysReach(namespace);
    throw found.find((each) => each.status === "rejected")?.reason ?? nowhereToServe();
  }

  get hasGate(): boolean {
    return this.#entrances.size > 0;
  }

  /** Resets the connections of each link that has ended. */
  cutEnded(): void {
    if (this.#visits.size === 0) return;
    const visited = new Set([...this.#visits].map(({ link }) => link));
    const isLive = (link: Link): boolean => visited.has(keyOf(link)) && !endingOf(link, this.sandboxes);
    const live = new Set(this.store.all().filter(isLive).map(keyOf));
    for (const { link, stream } of this.#visits) if (stream && !live.has(link)) reset(stream);
  }

  async #connect(token: LinkToken, { link, admission }: { link: Link; admission: Admission }): Promise<Connection> {
    const pause = pauseOf(link, this.sandboxes);
    if (pause) return { denial: pause };
    const visit: { link: string; stream?: Duplex } = { link: keyOf(link) };
    const own = [...this.#visits].filter((each) => each.link === visit.link);
    if (own.length >= MOST_CONNECTIONS_OF_A_LINK || this.#visits.size >= MOST_CONNECTIONS) return denied("busy");
    this.#visits.add(visit);
    const stream = await this.#dial(link).catch(() => undefined);
    // It may have been revoked meanwhile.
    const ending = endingOf(this.store.openedBy(token) ?? link, this.sandboxes);
    if (!stream || ending) {
      stream?.destroy();
      this.#visits.delete(visit);
      return ending ? { denial: ending } : denied("unreachable", link.service);
    }
    visit.stream = stream.on("error", () => {}).once("close", () => this.#visits.delete(visit));
    return { admission, stream };
  }

  /** As a token for the link's namespace would, whatever the Service's name has come to lead to. */
  async #dial(link: Link): Promise<Duplex> {
    const { setting, diversions } = this.sandboxes.host;
    const { service, namespace, port } = link;
    enteredService(diversions.view, link);
    const route = this.#entryRoute(link);
    // A mesh's routes act in the caller's sidecar, and the agent has none.
    if (route && isMesh(diversions.get(link)?.via)) {
      route.matched();
      return route.connect();
    }
    const filter = this.#reach.filterFor({ owner: "preview link", namespaces: [namespace] });
    const outbound = this.#outbounds.get(namespace) ?? new Outbound(setting.network, setting.clusterDomain, filter);
    this.#outbounds.set(namespace, outbound);
    return outbound.connect(`${service}.${namespace}.svc.${setting.clusterDomain}`, port);
  }

  #entryRoute(link: Link): Route | undefined {
    return routesOf(link, this.sandboxes).find(({ spec }) => isSamePort(spec, link));
  }

  /** The Service's names, and the local address of a laptop that answers for it. */
  #hostsOf(link: Link): string[] {
    const labels = [link.service, link.namespace, "svc", this.sandboxes.host.setting.clusterDomain];
    const local = this.#entryRoute(link)?.spec;
    const names = labels.map((_, index) => labels.slice(0, index + 1).join("."));
    return local?.target.type === "laptop" ? [...names, local.to] : names;
  }
}
