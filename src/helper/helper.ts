import type { Socket } from "node:net";
import { HELPER_API } from "../shared/protocol/helper/api.ts";
import { UserError } from "../shared/util/errors.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";
import { LowPortRelays } from "./low-port-relays.ts";
import type { Machine } from "./machine.ts";

interface HelperOptions {
  machine: Machine;
  uid: number;
  /** Called once, after everything is undone. */
  exit(): void;
}

const FIRST_CLIENT_MS = 10_000;
const UNCLAIMED_MS = 1000;

/**
 * Serves the one connection that claims it, and undoes everything when that ends. Until then it lives as long as
 * anyone is connected: the command that started it stays on while its user answers prompts.
 */
export class Helper {
  readonly #options: HelperOptions;
  readonly #relays = new LowPortRelays();
  readonly #clients = new Set<Socket>();
  #owner: Socket | undefined;
  #queue: Promise<unknown>;
  #stopped: Promise<void> | undefined;
  #idle: NodeJS.Timeout;
  /** Settles with what an earlier helper had left behind. */
  readonly removedLeftovers: Promise<string[]>;

  constructor(options: HelperOptions) {
    this.#options = options;
    this.removedLeftovers = options.machine.removeAll();
    this.#queue = this.removedLeftovers.then(() => options.machine.dryRunFirewall());
    this.#idle = setTimeout(() => this.stop(), FIRST_CLIENT_MS);
  }

  serve(socket: Socket): void {
    clearTimeout(this.#idle);
    this.#clients.add(socket);
    const peer = new Peer(socket, {
      serves: HELPER_API,
      handlers: this.#handlers(socket),
      calls: {},
      name: "the daemon",
    });
    void peer.closed.then(() => {
      this.#clients.delete(socket);
      if (socket === this.#owner) void this.stop();
      else if (this.#clients.size === 0) this.#idle = setTimeout(() => this.stop(), UNCLAIMED_MS);
    });
  }

  stop(): Promise<void> {
    clearTimeout(this.#idle);
    this.#stopped ??= this.#queue.then(async () => {
      await this.#relays.set([]);
      if (this.#owner) await this.#options.machine.removeAll();
      // The answer to `release` goes out first.
      setImmediate(this.#options.exit);
    });
    return this.#stopped;
  }

  #handlers(socket: Socket): Handlers<typeof HELPER_API> {
    const { machine, uid } = this.#options;
    const assertOwner = (): void => {
      if (socket !== this.#owner) throw new UserError("Only the connection that claimed the root helper may use it.");
    };
    const inTurn = <T>(work: () => Promise<T>): Promise<T> => {
      assertOwner();
      const result = this.#queue.then(() => {
        if (this.#stopped) throw new UserError("The root helper is stopping.");
        return work();
      });
      this.#queue = result.catch(() => {});
      return result;
    };
    const claimed = (): boolean => this.#owner !== undefined || this.#stopped !== undefined;
    return {
      state: () => ({ uid, claimed: claimed(), stopping: this.#stopped !== undefined }),
      claim: async () => {
        if (claimed()) throw new UserError("The root helper already serves another connection.");
        this.#owner = socket;
        return { firewall: await inTurn(() => machine.chooseFirewall()) };
      },
      redirect: ({ gatePort, redirects }) => inTurn(() => machine.redirect(gatePort, redirects)).then(() => ({})),
      alias: ({ addresses }) => inTurn(() => machine.alias(addresses)).then(() => ({})),
      relay: async ({ relays }) => ({ failures: await inTurn(() => this.#relays.set(relays)) }),
      publish: async ({ lines }) => ({ taken: (await inTurn(() => machine.publish(lines))).taken }),
      release: async () => {
        assertOwner();
        await this.stop();
        return {};
      },
    };
  }
}
