import type { Duplex } from "node:stream";
import type { Mux } from "../shared/net/multiplexer/multiplexer.ts";
import type { Grant } from "../shared/protocol/gateway/grant.ts";
import { waitForConfirmation, writeStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { codeOf, UserError } from "../shared/util/errors.ts";

/** A developer's machine. It outlives its tunnels, so that its routes wait for it to reconnect. */
export class Laptop {
  /** The digest of its secret. */
  readonly identity: string;
  /** `user@machine`. */
  name: string;
  tunnel: Mux | undefined;

  constructor(identity: string, name: string) {
    this.identity = identity;
    this.name = name;
  }

  get isOffline(): boolean {
    return this.tunnel === undefined;
  }

  /** A stream to the route's local server. Rejects with the code `laptop-gone` if nothing can have reached it. */
  async connect(id: string): Promise<Duplex> {
    if (!this.tunnel) throw this.#gone();
    const stream = this.tunnel.open();
    writeStreamHeader(stream, { type: "route", id });
    try {
      await waitForConfirmation(stream);
    } catch (error) {
      throw codeOf(error) === "stream-gone" ? this.#gone() : error;
    }
    return stream;
  }

  #gone(): UserError {
    return new UserError(`${this.name} is not connected.`, { code: "laptop-gone" });
  }
}

// What the calls have in common that travel inside the tunnel's `sandboxes` and `previews`.

/** Who is on a tunnel. */
export interface TunnelCaller {
  grant: Grant | undefined;
  laptop: Laptop | undefined;
  /** Throws for a session that only looks. */
  requireLaptop(): Laptop;
}

/** The CLI has checked what it sends, so what does not fit comes from a newer one. */
export function unsupportedCallError(place: string | null): UserError {
  return new UserError(`The agent does not understand ${place ?? "the call"}.`, {
    hint: "Upgrade it with `devtunnel agent install`.",
  });
}
