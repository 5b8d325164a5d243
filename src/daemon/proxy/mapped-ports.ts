// The local TCP and UDP ports of `devtunnel proxy --map`, each of which leads to one host and port in the cluster.

import { createSocket, type RemoteInfo } from "node:dgram";
import { once } from "node:events";
import { isIPv6, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { readDatagrams, sendDatagram } from "../../shared/net/datagrams.ts";
import { type BoundPort, bindAll, type PortBinder, tcpBinder } from "../../shared/net/listen.ts";
import { resetStream, splice } from "../../shared/net/splice.ts";
import { addsKey, type ProxyMapping } from "../../shared/protocol/daemon/mapping.ts";
import { ignoreError, logIgnored } from "../../shared/util/debug-log.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { serveWithKey } from "./key-injection.ts";

interface MappedPortsOptions {
  key: string;
  /** Resolves to a byte stream, or to a stream of datagrams if the mapping's scheme is `udp`. */
  dial(mapping: ProxyMapping): Promise<Duplex>;
  /** Called with the reason when a connection fails. */
  log(text: string): void;
}

export interface MappedPorts {
  /** The requested mappings, with the local ports that were bound for them. */
  mappings: ProxyMapping[];
  /** Stops listening, and resets the open connections. */
  close(): void;
}

/** Listens on the local port of every mapping. If one cannot be bound, the others are closed again. */
export async function mapPorts(mappings: ProxyMapping[], { key, dial, log }: MappedPortsOptions): Promise<MappedPorts> {
  const listeners: BoundPort[] = [];
  const sockets = new Set<Socket>();

  function binderFor(mapping: ProxyMapping): PortBinder {
    const open = (): Promise<Duplex> =>
      dial(mapping).catch((error: unknown) => {
        log(messageOf(error));
        throw error;
      });
    if (mapping.scheme === "udp") return udpBinder(open);
    return tcpBinder((socket) => {
      sockets.add(socket.once("close", () => sockets.delete(socket)));
      if (addsKey(mapping)) return serveWithKey(socket, { key, dial: open, log });
      // `open` has already reported a failure to the user.
      open().then(
        (stream) => splice(socket, stream),
        () => resetStream(socket),
      );
    });
  }

  function close(): void {
    for (const listener of listeners.splice(0)) listener.close();
    for (const socket of sockets) resetStream(socket);
  }

  try {
    const served: ProxyMapping[] = [];
    for (const mapping of mappings) {
      const { host, port } = mapping.local;
      const bound = await bindAll([host], port, mapping.scheme === "udp" ? "udp" : "tcp", binderFor(mapping));
      listeners.push(...bound);
      served.push({ ...mapping, local: { host, port: bound[0]?.port ?? port } });
    }
    return { mappings: served, close };
  } catch (error) {
    close();
    throw error;
  }
}

const IDLE_MS = 60_000;
const MAX_CLIENTS = 256;
/** How many datagrams are queued for a client while its stream is being opened. Further ones are dropped. */
const MAX_WAITING_DATAGRAMS = 64;

interface Flow {
  stream: Duplex | undefined;
  waiting: Buffer[];
  idle: NodeJS.Timeout;
}

/**
 * Each UDP client gets a stream of its own, so that replies can be sent back to the right one. When there are too many
 * clients, the one that has been idle longest is dropped.
 */
function udpBinder(open: () => Promise<Duplex>): PortBinder {
  return async (address, port) => {
    const listener = createSocket(isIPv6(address) ? { type: "udp6", ipv6Only: true } : { type: "udp4" });
    const flows = new Map<string, Flow>();

    function end(client: string, flow = flows.get(client)): void {
      if (flows.get(client) === flow) flows.delete(client);
      clearTimeout(flow?.idle);
      flow?.stream?.destroy();
    }

    function begin(client: string, from: RemoteInfo): Flow {
      const [longestIdle] = flows.keys();
      if (flows.size >= MAX_CLIENTS && longestIdle !== undefined) end(longestIdle);
      const endFlow = (): void => end(client, flow);
      const flow: Flow = { stream: undefined, waiting: [], idle: setTimeout(endFlow, IDLE_MS) };
      open().then((stream) => {
        flow.stream = stream.once("close", endFlow).once("end", endFlow);
        if (flows.get(client) !== flow || stream.destroyed) return endFlow();
        for (const datagram of flow.waiting.splice(0)) sendDatagram(stream, datagram);
        readDatagrams(stream, (reply) => {
          if (flows.get(client) !== flow) return;
          flow.idle.refresh();
          listener.send(reply, from.port, from.address, (error) => error && logIgnored("sending a UDP reply", error));
        });
      }, endFlow);
      return flow;
    }

    listener.on("message", (datagram, from) => {
      const client = `${from.address} ${from.port}`;
      const flow = flows.get(client) ?? begin(client, from);
      flows.delete(client);
      flows.set(client, flow);
      flow.idle.refresh();
      if (flow.stream) sendDatagram(flow.stream, datagram);
      else if (flow.waiting.length < MAX_WAITING_DATAGRAMS) flow.waiting.push(datagram);
    });

    try {
      await once(listener.bind(port, address), "listening");
    } catch (error) {
      listener.close();
      throw error;
    }
    listener.on("error", ignoreError("serving a mapped UDP port"));
    const close = (): void => {
      for (const client of [...flows.keys()]) end(client);
      listener.close();
    };
    return { address, port: listener.address().port, close };
  };
}
