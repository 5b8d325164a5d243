// The router's side of the lease that shared/protocol/router/lease.ts describes.
import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { RELEASE_ADDRESS, RENEW_ADDRESS } from "../shared/protocol/router/lease.ts";
import { ignoreError } from "../shared/util/debug-log.ts";
import { codeOf } from "../shared/util/errors.ts";

/** Redirects the new connections to one port of the pod to one of the router's listeners, for a second at a time. */
export class Lease {
  readonly #socket: Socket;
  readonly #podPort: number;

  private constructor(socket: Socket, podPort: number) {
    this.#socket = socket;
    this.#podPort = podPort;
  }

  /** Rejects with EADDRINUSE if the UDP port that has the listener's number is taken. */
  static async open(podPort: number, listenerPort: number): Promise<Lease> {
    const socket = createSocket("udp4");
    await once(socket.bind(listenerPort, "127.0.0.1"), "listening").catch((error: unknown) => {
      socket.close();
      throw error;
    });
    return new Lease(socket.on("error", ignoreError("renewing a lease")), podPort);
  }

  /** Resolves to whether the rules are loaded. They drop the packet, which the kernel reports to us as EPERM. */
  async renew(): Promise<boolean> {
    return codeOf(await this.#send(RENEW_ADDRESS)) === "EPERM";
  }

  async release(): Promise<void> {
    await this.#send(RELEASE_ADDRESS);
  }

  close(): void {
    this.#socket.close();
  }

  #send(address: string): Promise<Error | null> {
    return new Promise((resolve) => this.#socket.send("", this.#podPort, address, resolve));
  }
}
