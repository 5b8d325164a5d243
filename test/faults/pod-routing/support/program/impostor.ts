// What a pod could try in order to be taken for a router.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { Mux } from "../../../../../src/shared/net/multiplexer/multiplexer.ts";
import { waitForConfirmation, writeStreamHeader } from "../../../../../src/shared/protocol/tunnel/stream-header.ts";

let accepted = 0;

/** Listens where a router would, on loopback and on the pod's address. */
export async function listenAsRouter(ports: number[]) {
  for (const port of ports) {
    const server = createServer((socket) => {
      accepted++;
      socket.destroy();
    });
    await once(server.listen(port), "listening");
  }
}

export function connectionsAccepted() {
  return accepted;
}

/** Offers a caller's connection to the Service port `id`, as a router does. Resolves to whether it was accepted. */
export async function speakAsRouter(host: string, port: number, id: string) {
  const mux = new Mux(connect({ host, port }), { side: "server", onStream: (stream) => stream.on("error", () => {}) });
  const stream = mux.open().on("error", () => {});
  writeStreamHeader(stream, { type: "caller", id, client: "10.0.0.1" });
  return waitForConfirmation(stream)
    .then(
      () => true,
      () => false,
    )
    .finally(() => mux.close());
}
