// Opens connections to hosts in the cluster, each as a stream of the tunnel.

import { isIP } from "node:net";
import type { Duplex } from "node:stream";
import type { ServiceEntry } from "../../shared/kube/service-entries.ts";
import { UDP_FEATURE } from "../../shared/net/datagrams.ts";
import { resetStream, splice } from "../../shared/net/splice.ts";
import { waitForConfirmation, writeStreamHeader } from "../../shared/protocol/tunnel/stream-header.ts";
import type { ReconnectingTunnel } from "../../shared/tunnel/reconnecting-tunnel.ts";
import { requireAgentFeature } from "../../shared/tunnel/session.ts";
import { ignoreError, logIgnored } from "../../shared/util/debug-log.ts";

/** Connects to a host. Where the cause is known, it rejects with ENOTFOUND, ECONNREFUSED, ETIMEDOUT or `forbidden`. */
export type DialTarget = (host: string, port: number) => Promise<Duplex>;

/** Checks a destination that a proxy client named, so that arbitrary bytes never reach the tunnel or the logs. */
export function isDialable(host: string, port: number): boolean {
  return port > 0 && port < 65536 && (isIP(host) !== 0 || /^[\w.-]{1,254}$/.test(host));
}

/** How long a new connection waits for the tunnel to come back. */
const RECONNECT_MS = 5000;
/** A tunnel that has been silent for this long has missed a heartbeat, and may be dead. */
const SUSPICIOUS_SILENCE_MS = 2500;

const ignoreStreamError = ignoreError("carrying a connection into the cluster");

/**
 * Joins a local connection to `host` in the cluster. To save a round trip it does not wait for the agent to confirm the
 * dial, so the local program sees a failure as a reset.
 */
export async function spliceToCluster(
  link: ReconnectingTunnel,
  socket: Duplex,
  host: string,
  port: number,
): Promise<void> {
  socket.on("error", ignoreStreamError);
  try {
    const stream = await openStream(link);
    writeStreamHeader(stream, { type: "dial", host, port });
    splice(socket, stream);
  } catch (error) {
    logIgnored(`connecting to ${host}:${port}`, error);
    resetStream(socket);
  }
}

/** Resolves once the agent has connected, or rejects with why it could not. */
export async function dialCluster(link: ReconnectingTunnel, host: string, port: number): Promise<Duplex> {
  const stream = await openStream(link);
  writeStreamHeader(stream, { type: "dial", host, port, confirm: true });
  await waitForConfirmation(stream);
  return stream;
}

/** Works like `dialCluster`, and resolves to a stream of UDP datagrams. */
export async function dialDatagrams(link: ReconnectingTunnel, host: string, port: number): Promise<Duplex> {
  await requireUdp(link);
  const stream = await openStream(link);
  writeStreamHeader(stream, { type: "udp", host, port });
  await waitForConfirmation(stream);
  return stream;
}

export async function requireUdp(link: ReconnectingTunnel): Promise<void> {
  requireAgentFeature(await link.ready(RECONNECT_MS), UDP_FEATURE, "pass on UDP");
}

async function openStream(link: ReconnectingTunnel): Promise<Duplex> {
  const { mux } = link.session ?? (await link.ready(RECONNECT_MS));
  // If the tunnel may be dead, check it first. A stream opened on it would be lost when the daemon reconnects.
  if (mux.silentMs > SUSPICIOUS_SILENCE_MS) {
    await mux.ping().catch((error: unknown) => {
      logIgnored("checking a silent tunnel", error);
      return mux.closed;
    });
  }
  return (link.session ?? (await link.ready(RECONNECT_MS))).mux.open().on("error", ignoreStreamError);
}

export interface NameScope {
  namespace: string;
  clusterDomain: string;
  entries: readonly ServiceEntry[];
}

/**
 * Expands a short name as DNS would for a pod in the connection's namespace. The agent cannot do that itself, because
 * it may run in another namespace.
 */
export function qualifyHostName(typed: string, { namespace, clusterDomain, entries }: NameScope): string {
  const host = typed.toLowerCase();
  if (isIP(host) || host.endsWith(".") || host === "localhost") return host;
  const labels = host.split(".");
  const isService = (name: string | undefined, within: string | undefined): boolean =>
    entries.some((entry) => entry.name === name && entry.namespace === within);
  if (labels.length > 2 && labels.at(-1) === "svc") return `${host}.${clusterDomain}`;
  if (labels.length <= 3 && isService(labels.at(-2), labels.at(-1))) return `${host}.svc.${clusterDomain}`;
  if (labels.length === 1 || (labels.length === 2 && isPod(labels, namespace, entries))) {
    return `${host}.${namespace}.svc.${clusterDomain}`;
  }
  return host;
}

function isPod([pod = "", service]: string[], namespace: string, entries: readonly ServiceEntry[]): boolean {
  return entries.some((entry) => entry.name === service && entry.namespace === namespace && entry.pods.includes(pod));
}
