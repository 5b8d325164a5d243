// Carries this machine's connections into the cluster. A connection arrives by a cluster name in the hosts file,
// through the local SOCKS5 and HTTP proxy, or at a port that `devtunnel proxy` has mapped.
import type { Socket } from "node:net";
import { hostname } from "node:os";
import type { Duplex } from "node:stream";
import type { ProxyMapping } from "../../shared/protocol/daemon/mapping.ts";
import type { ReconnectingTunnel } from "../../shared/tunnel/reconnecting-tunnel.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { Log } from "../../shared/util/log-file.ts";
import { nearest } from "../../shared/util/suggest.ts";
import { autoConfigScript, autoConfigUrl } from "./auto-config.ts";
import { dialCluster, dialDatagrams, type NameScope, qualifyHostName, requireUdp, spliceToCluster } from "./dial.ts";
import { type KeyInjection, serveWithKey, streamWithKey } from "./key-injection.ts";
import { type MappedPorts, mapPorts } from "./mapped-ports.ts";
import { type StableProxy, startOnStablePort, startProxy } from "./proxy-server.ts";

/** The settings of a profile that concern connections from this machine into the cluster. */
export interface EgressSettings {
  socksPort?: number | undefined;
  injectKey?: boolean | undefined;
}

interface EgressOptions extends EgressSettings {
  link: ReconnectingTunnel;
  /** The user's routing key. */
  key: string;
  scope(): NameScope;
  chosenNamespaces: string[];
  stateDir: string;
  log: Log;
}

/** Owns the proxy and the mapped ports, and sends their connections, and those to cluster names, into the tunnel. */
export class Egress {
  /** Whether the routing key is added to outgoing requests. A change applies to new connections only. */
  injectKey: boolean;
  readonly #options: EgressOptions;
  readonly #mapped = new Set<MappedPorts>();
  #proxy: StableProxy | undefined;

  constructor(options: EgressOptions) {
    this.#options = options;
    this.injectKey = options.injectKey ?? false;
  }

  async start(): Promise<void> {
    const { stateDir, socksPort } = this.#options;
    const proxy = {
      open: (host: string, port: number) => this.#open(host, port),
      autoConfig: () => this.#autoConfigScript(),
    };
    this.#proxy = await startOnStablePort(stateDir, socksPort, (port) => startProxy({ ...proxy, port }));
  }

  summary(): { socks: string; proxyAutoConfig: string | undefined; injectKey: boolean } {
    const socks = this.#proxy?.address ?? "";
    return { socks, proxyAutoConfig: socks ? autoConfigUrl(socks) : undefined, injectKey: this.injectKey };
  }

  notices(): string[] {
    return this.#proxy?.notice ? [this.#proxy.notice] : [];
  }

  /** Handles a connection that a local program made to a cluster name in the hosts file. */
  accept(socket: Socket, host: string, port: number): void {
    if (this.injectKey) serveWithKey(socket, this.#keyInjection(host, port));
    else void spliceToCluster(this.#options.link, socket, host, port);
  }

  /** Serves the mappings until `signal` aborts. Returns them with their local ports. */
  async map(mappings: ProxyMapping[], key: string, log: Log, signal: AbortSignal): Promise<ProxyMapping[]> {
    const { link, scope } = this.#options;
    if (mappings.some(({ scheme }) => scheme === "udp")) await requireUdp(link);
    const dial = ({ scheme, host, port }: ProxyMapping): Promise<Duplex> =>
      (scheme === "udp" ? dialDatagrams : dialCluster)(link, qualifyHostName(host, scope()), port);
    const mapped = await mapPorts(mappings, { key, dial, log });
    const close = (): void => {
      this.#mapped.delete(mapped);
      mapped.close();
    };
    this.#mapped.add(mapped);
    signal.addEventListener("abort", close);
    if (!signal.aborted) return mapped.mappings;
    close();
    throw new UserError("The command that asked for these ports has ended.");
  }

  /**
   * Returns a warning if the host looks like a misspelt Service. It is not an error: the Service may be created later.
   */
  misspellingWarning({ host }: ProxyMapping): string | undefined {
    const { entries, namespace: own } = this.#options.scope();
    const [, name, namespace = own] = /^([a-z][a-z0-9-]*)(?:\.([a-z0-9-]+))?$/.exec(host) ?? [];
    const names = entries.filter((entry) => entry.namespace === namespace).map((entry) => entry.name);
    if (!name || names.length === 0 || names.includes(name)) return undefined;
    const guess = nearest(name, names);
    return `There is no Service "${name}" in the namespace "${namespace}".${guess ? ` Did you mean "${guess}"?` : ""}`;
  }

  async close(): Promise<void> {
    for (const mapped of this.#mapped) mapped.close();
    await this.#proxy?.close();
  }

  /**
   * Dials for the proxy. The proxy can also reach hosts outside the cluster, and those are never sent the routing key.
   */
  async #open(typed: string, port: number): Promise<Duplex> {
    const scope = this.#options.scope();
    const host = qualifyHostName(typed, scope);
    const stream = await dialCluster(this.#options.link, host, port);
    const isClusterName = host.replace(/\.$/, "").endsWith(`.${scope.clusterDomain}`);
    return this.injectKey && isClusterName ? streamWithKey(stream, this.#keyInjection(host, port)) : stream;
  }

  #keyInjection(host: string, port: number): KeyInjection {
    const { link, key, log } = this.#options;
    return { key, dial: () => dialCluster(link, host, port), log };
  }

  #autoConfigScript(): string {
    const { scope, chosenNamespaces } = this.#options;
    const { entries, ...rules } = scope();
    return autoConfigScript(entries, { ...rules, chosenNamespaces, hostname: hostname() }, this.#proxy?.address ?? "");
  }
}
