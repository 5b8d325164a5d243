import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { type Bind, type Bound, bindAll, tcpBinder } from "../../shared/net/listen.ts";
import { reset, splice } from "../../shared/net/splice.ts";
import { addsKey, type Mapping } from "../../shared/protocol/daemon/mapping.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { serveKeyed } from "./keyed.ts";
import { udpBinder } from "./udp-front.ts";

interface MappedPortsOptions {
  key: string;
  /** Resolves to a stream of bytes, or for `udp` of datagrams. */
  dial(mapping: Mapping): Promise<Duplex>;
  /** Hears why a connection failed. */
  log(text: string): void;
}

export interface MappedPorts {
  /** As asked for, with the local ports that they got. */
  mappings: Mapping[];
  /** Also ends the open connections. */
  close(): void;
}

/** Listens for all the mappings, or for none. */
export async function mapPorts(mappings: Mapping[], { key, dial, log }: MappedPortsOptions): Promise<MappedPorts> {
  const listeners: Bound[] = [];
  const sockets = new Set<Socket>();

  function binderFor(mapping: Mapping): Bind {
    const open = (): Promise<Duplex> =>
      dial(mapping).catch((error: unknown) => {
        log(messageOf(error));
        throw error;
      });
    if (mapping.scheme === "udp") return udpBinder(open);
    return tcpBinder((socket) => {
      sockets.add(socket.once("close", () => sockets.delete(socket)));
      if (addsKey(mapping)) return serveKeyed(socket, { key, dial: open, log });
      open().then(
        (stream) => splice(socket, stream),
        () => reset(socket),
      );
    });
  }

  function close(): void {
    for (const listener of listeners.splice(0)) listener.close();
    for (const socket of sockets) reset(socket);
  }

  try {
    const served: Mapping[] = [];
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
