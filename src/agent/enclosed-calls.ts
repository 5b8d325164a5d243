import type { Grant } from "../shared/protocol/gateway/grant.ts";
import { UserError } from "../shared/util/errors.ts";
import type { Laptop } from "./laptop.ts";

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
