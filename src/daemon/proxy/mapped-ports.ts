import { createSocket, type RemoteInfo } from "node:dgram";
import { once } from "node:events";
import { isIPv6, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { readDatagrams, sendDatagram } from "../../shared/net/datagrams.ts";
import { type BoundPort, bindAll, type PortBinder, tcpBinder } from "../../shared/net/listen.ts";
import { resetStream, splice } from "../../shared/net/splice.ts";
import { addsKey, type ProxyMapping } from "../../shared/protocol/daemon/mapping.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { serveWithKey } from "./key-injection.ts";

interface MappedPortsOptions {
  key: string;
  /** Resolves to a stream of bytes, or for `udp` of datagrams. */
  dial(mapping: ProxyMapping): Promise<Duplex>;
  /** Hears why a connection failed. */
  log(text: string): void;
}

export interface MappedPorts {
  /** As asked for, with the local ports that they got. */
  mappings: ProxyMapping[];
  /** Also ends the open connections. */
  close(): void;
}

/** Listens for all the mappings, or for none. */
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
/** Of a client whose stream is still being opened. */
const MAX_WAITING_DATAGRAMS = 64;

interface Flow {
  stream: Duplex | undefined;
  waiting: Buffer[];
  idle: NodeJS.Timeout;
}

/** Each client gets a stream of its own, so that answers find their way back. Past the limit, the stalest one goes. */
export function udpBinder(open: () => Promise<Duplex>): PortBinder {
  return async (address, port) => {
    const front = createSocket(isIPv6(address) ? { type: "udp6", ipv6Only: true } : { type: "udp4" });
    const flows = new Map<string, Flow>();

    function end(client: string, flow = flows.get(client)): void {
      if (flows.get(client) === flow) flows.delete(client);
      clearTimeout(flow?.idle);
      flow?.stream?.destroy();
    }

    function begin(client: string, from: RemoteInfo): Flow {
      const [stalest] = flows.keys();
      if (flows.size >= MAX_CLIENTS && stalest !== undefined) end(stalest);
      const over = (): void => end(client, flow);
      const flow: Flow = { stream: undefined, waiting: [], idle: setTimeout(over, IDLE_MS) };
      open().then((stream) => {
        flow.stream = stream.once("close", over).once("end", over);
        if (flows.get(client) !== flow || stream.destroyed) return over();
        for (const datagram of flow.waiting.splice(0)) sendDatagram(stream, datagram);
        readDatagrams(stream, (answer) => {
          if (flows.get(client) !== flow) return;
          flow.idle.refresh();
          front.send(answer, from.port, from.address, () => {});
        });
      }, over);
      return flow;
    }

    front.on("message", (datagram, from) => {
      const client = `${from.address} ${from.port}`;
      const flow = flows.get(client) ?? begin(client, from);
      flows.delete(client);
      flows.set(client, flow);
      flow.idle.refresh();
      if (flow.stream) sendDatagram(flow.stream, datagram);
      else if (flow.waiting.length < MAX_WAITING_DATAGRAMS) flow.waiting.push(datagram);
    });

    try {
      await once(front.bind(port, address), "listening");
    } catch (error) {
      front.close();
      throw error;
    }
    front.on("error", () => {});
    const close = (): void => {
      for (const client of [...flows.keys()]) end(client);
      front.close();
    };
    return { address, port: front.address().port, close };
  };
}
