import { once } from "node:events";
import { type AddressInfo, createServer, isIPv6, type Socket } from "node:net";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { hostAndPort } from "./host-and-port.ts";
import { describePortOwner, type PortProtocol } from "./port-holder.ts";

export interface BoundPort {
  address: string;
  port: number;
  close(): void;
}

export type PortBinder = (address: string, port: number) => Promise<BoundPort>;

const BACKLOG = 4096;
/** What binding `::1` gives on a machine without IPv6. */
const NO_SUCH_ADDRESS = ["EADDRNOTAVAIL", "EAFNOSUPPORT", "EPROTONOSUPPORT"];
const FREE_PORT_TRIES = 5;

/** `accept` gets paused sockets that allow half-close. Closing leaves them open. */
export function tcpBinder(accept: (socket: Socket) => void): PortBinder {
  return async (address, port) => {
    const server = createServer({ allowHalfOpen: true, noDelay: true, pauseOnConnect: true }, (socket) =>
      accept(socket.on("error", () => {})),
    );
    await once(server.listen({ host: address, port, ipv6Only: isIPv6(address), backlog: BACKLOG }), "listening");
    // Running out of descriptors fails one accept, and must not end the process.
    server.on("error", () => {});
    return { address, port: (server.address() as AddressInfo).port, close: () => void server.close() };
  };
}

/**
 * Binds one port on all the addresses, or on none. Port 0 is one that is free on all of them.
 * `localhost` is both loopback addresses, so that no other program answers for it in the other family.
 */
export async function bindAll(
  addresses: string[],
  port: number,
  transport: PortProtocol,
  bind: PortBinder,
): Promise<BoundPort[]> {
  const wanted = [...new Set(addresses.flatMap((each) => (each === "localhost" ? ["127.0.0.1", "::1"] : each)))].sort();
  for (let tries = 1; ; tries++) {
    const bound: BoundPort[] = [];
    try {
      for (const address of wanted) {
        const at = bound[0]?.port ?? port;
        try {
          bound.push(await bind(address, at));
        } catch (error) {
          const isOptional = address === "::1" && !addresses.includes(address);
          if (isOptional && NO_SUCH_ADDRESS.includes(codeOf(error) ?? "")) continue;
          throw await bindError(error, address, at, transport);
        }
      }
      return bound;
    } catch (error) {
      for (const each of bound) each.close();
      if (port !== 0 || codeOf(error) !== "EADDRINUSE" || tries === FREE_PORT_TRIES) throw error;
    }
  }
}

export async function bindError(
  cause: unknown,
  address: string,
  port: number,
  transport: PortProtocol,
): Promise<Error> {
  const code = codeOf(cause);
  const failure = (why: string, hint?: string): UserError =>
    new UserError(`Cannot listen on ${hostAndPort(address, port)}: ${why}.`, { hint, code, cause });
  if (code === "EADDRINUSE") {
    const holder = (await describePortOwner(port, transport)) ?? "another program";
    return failure(`${holder} holds that port`, "End it, or choose another local port.");
  }
  if (code === "EACCES") return failure("this user may not", "Choose a local port from 1024 up.");
  return failure(code === "EADDRNOTAVAIL" ? "this machine has no such address" : messageOf(cause));
}
