import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

/**
 * A TCP load balancer that forgets a connection after `idleMs` without a byte. It tells neither end, and sends a
 * reset to whichever end writes next.
 */
export async function idleDroppingProxy(target: URL, idleMs: number) {
  const sockets = new Set<Socket>();
  let dropped = 0;

  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: target.hostname, port: Number(target.port), noDelay: true });
    const directions = [
      [near, far],
      [far, near],
    ];
    for (const [from, to] of directions) {
      sockets.add(from.on("close", () => sockets.delete(from)));
      from.on("error", () => to.destroy()).pipe(to);
    }
    near.setTimeout(idleMs).once("timeout", () => {
      dropped++;
      for (const [from] of directions) {
        from.unpipe().removeAllListeners("error");
        from.on("error", () => {}).once("data", () => from.resetAndDestroy());
        from.resume();
      }
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");

  return {
    url: `https://127.0.0.1:${(server.address() as AddressInfo).port}`,
    dropped: () => dropped,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
