import type { Socket } from "node:net";
import { HELPER_API } from "../shared/protocol/helper/api.ts";
import { UserError } from "../shared/util/errors.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";
import { LowPortRelays } from "./low-port-relays.ts";
import type { Machine } from "./machine.ts";

interface HelperOptions {
  machine: Machine;
  uid: number;
  /** Ends the process. It is called once, after every change has been undone. */
  exit(): void;
}

const FIRST_CLIENT_MS = 10_000;
const UNCLAIMED_MS = 1000;

/**
 * Serves the daemon that calls `claim`, and undoes every change when that daemon's connection ends. Before it is
 * claimed, the helper stays alive while any client is connected. The command that started it holds a connection open
 * for that purpose, because the user may still be answering prompts.
 */
export class Helper {
  readonly #options: HelperOptions;
  readonly #relays = new LowPortRelays();
  readonly #clients = new Set<Socket>();
  #owner: Socket | undefined;
  #queue: Promise<unknown>;
  #stopped: Promise<void> | undefined;
  #idle: NodeJS.Timeout;
  /** Resolves to a description of each thing that an earlier, killed helper had left behind and this one removed. */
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
      // The exit is delayed so that the response to `release` is sent first.
      setImmediate(this.#options.exit);
    });
    return this.#stopped;
  }

  #handlers(socket: Socket): Handlers<typeof HELPER_API> {
    const { machine, uid } = this.#options;
    const assertOwner = (): void => {
      if (socket !== this.#owner) throw new UserError("Only the connection that claimed the root helper may use it.");
    };
    const enqueue = <T>(work: () => Promise<T>): Promise<T> => {
      assertOwner();
      const result = this.#queue.then(() => {
        if (this.#stopped) throw new UserError("The root helper is stopping.");
        return work();
      });
      // The caller gets the error through `result`. The queue only needs to know that the work has ended.
      this.#queue = result.catch(() => {});
      return result;
    };
    const claimed = (): boolean => this.#owner !== undefined || this.#stopped !== undefined;
    return {
      state: () => ({ uid, claimed: claimed(), stopping: this.#stopped !== undefined }),
      claim: async () => {
        if (claimed()) throw new UserError("The root helper already serves another connection.");
        this.#owner = socket;
        return { firewall: await enqueue(() => machine.chooseFirewall()) };
      },
      redirect: ({ gatePort, redirects }) => enqueue(() => machine.redirect(gatePort, redirects)).then(() => ({})),
      alias: ({ addresses }) => enqueue(() => machine.alias(addresses)).then(() => ({})),
      relay: async ({ relays }) => ({ failures: await enqueue(() => this.#relays.set(relays)) }),
      publish: async ({ lines }) => ({ taken: (await enqueue(() => machine.publish(lines))).taken }),
      release: async () => {
        assertOwner();
        await this.stop();
        return {};
      },
    };
  }
}
