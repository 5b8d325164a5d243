import type { Duplex } from "node:stream";
import type { Mux } from "../shared/net/multiplexer/multiplexer.ts";
import type { Grant } from "../shared/protocol/gateway/grant.ts";
import { waitForConfirmation, writeStreamHeader } from "../shared/protocol/tunnel/stream-header.ts";
import { codeOf, UserError } from "../shared/util/errors.ts";

/** A developer's machine, as the agent knows it. It outlives its tunnels, so that its routes survive a reconnect. */
export class Laptop {
  /** The SHA-256 digest of the laptop's secret. */
  readonly identity: string;
  /** The name shown to people, as `user@machine`. */
  name: string;
  tunnel: Mux | undefined;

  constructor(identity: string, name: string) {
    this.identity = identity;
    this.name = name;
  }

  get isOffline(): boolean {
    return this.tunnel === undefined;
  }

  /**
   * Opens a stream to the local server of the route `id`. If the tunnel is down or drops the stream, this rejects with
   * the code `laptop-gone`, which means that no request can have reached the laptop.
   */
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

/**
 * Tells the handlers of `sandboxes` and `previews` calls who is calling. `laptop` is undefined in a read-only session.
 */
export interface TunnelCaller {
  grant: Grant | undefined;
  laptop: Laptop | undefined;
  /** Returns the laptop, or throws in a read-only session. */
  requireLaptop(): Laptop;
}

/**
 * The error for a `sandboxes` or `previews` call that fails validation at `path`. The CLI validates what it sends, so
 * such a call must come from a newer CLI.
 */
export function unsupportedCallError(path: string | null): UserError {
  return new UserError(`The agent does not understand ${path ?? "the call"}.`, {
    hint: "Upgrade it with `devtunnel agent install`.",
  });
}
