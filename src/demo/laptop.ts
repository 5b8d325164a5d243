import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { SocksClient } from "socks";
import { splice } from "../shared/net/splice.ts";
import { type Dialer, sampleApp } from "./sample-app.ts";

export const LOOPBACK = "127.0.0.1";

/** What the laptop's version of `products` adds to the answer. */
export const LAPTOP_LINE = "products ON YOUR LAPTOP";

interface LocalServer {
  port: number;
  close(): void;
}

/** Reaches cluster names through the daemon's proxy, at `host:port`, which needs no root. */
export function tunnelDialer(socks: string): Dialer {
  const { hostname, port: proxyPort } = new URL(`socks5://${socks}`);
  const proxy = { host: hostname, port: Number(proxyPort), type: 5 } as const;
  return {
    async dial(host, port) {
      const { socket } = await SocksClient.createConnection({ proxy, command: "connect", destination: { host, port } });
      socket.allowHalfOpen = true;
      return socket;
    },
  };
}

/** The developer's version of `products`. Like the cluster's, it calls `reviews`. */
export function startLocalProducts(tunnel: Dialer): Promise<LocalServer> {
  const app = sampleApp(LAPTOP_LINE, tunnel, "reviews.shop");
  return listen((socket) => app.emit("connection", socket));
}

/** A port that leads to `frontend`. It stands in for the name that `connect` would publish with root. */
export function exposeFrontend(tunnel: Dialer): Promise<LocalServer> {
  return listen(async (socket) => {
    const frontend = await tunnel.dial("frontend.shop", 80).catch(() => undefined);
    if (frontend) splice(socket, frontend);
    else socket.destroy();
  });
}

async function listen(accept: (socket: Socket) => void): Promise<LocalServer> {
  const sockets = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    sockets.add(socket);
    accept(socket.on("error", () => {}).once("close", () => sockets.delete(socket)));
  });
  await once(server.listen(0, LOOPBACK), "listening");
  return {
    port: (server.address() as AddressInfo).port,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
