import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { type BoundPort, bindAll, type PortBinder, tcpBinder } from "../../shared/net/listen.ts";
import { resetStream, splice } from "../../shared/net/splice.ts";
import { addsKey, type ProxyMapping } from "../../shared/protocol/daemon/mapping.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { serveWithKey } from "./key-injection.ts";
import { udpBinder } from "./udp-front.ts";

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
