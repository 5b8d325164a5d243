// Makes the cluster's names, such as `products.shop`, work on this machine. Each Service gets a loopback address and a
// line in the hosts file, and a connection to that address is sent into the tunnel. plan.ts chooses the names,
// address-book.ts the addresses, and the two kinds of listeners receive the connections.

import { once } from "node:events";
import { statSync } from "node:fs";
import { connect } from "node:net";
import { hostname } from "node:os";
import { join } from "node:path";
import { HOSTS } from "hosts-etc";
import { writeBlock } from "../../shared/host/hosts-file.ts";
import type { ServiceEntry } from "../../shared/kube/service-entries.ts";
import { HELPER_API, type HostLine } from "../../shared/protocol/helper/api.ts";
import { within } from "../../shared/util/async.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import { Peer } from "../../shared/util/rpc.ts";
import { AddressBook } from "./address-book.ts";
import { DirectListeners } from "./direct-listeners.ts";
import type { AcceptConnection, HelperPeer, NameListeners } from "./listeners.ts";
import { planNames, type SkippedName } from "./plan.ts";
import { RedirectedListeners } from "./redirected-listeners.ts";

interface ClusterNamesOptions {
  helperAddress: string | undefined;
  stateDir: string;
  namespace: string;
  /** The namespaces that the user listed in the profile. The connection's own namespace always counts as listed. */
  chosenNamespaces: string[];
  /** Called for each connection, with a paused socket that allows half-close, and the full cluster name to dial. */
  accept: AcceptConnection;
  log(text: string): void;
  /** A hosts file that the daemon writes itself, in place of the system's. The default is DEVTUNNEL_HOSTS_FILE. */
  hostsFile?: string | undefined;
  /** How often to check whether another program has removed our hosts lines or firewall rules. */
  checkEveryMs?: number;
}

interface NamesStatus {
  /** The number of names that work. A Service has three or four. */
  count: number;
  published: boolean;
  skipped: SkippedName[];
  /** Why no names are published, when they should be. */
  problem?: string;
  /** A side effect of the published names that the user should know about. */
  warning?: string;
}

const CHECK_EVERY_MS = 3000;
const HELPER_TIMEOUT_MS = 10_000;
const NO_FIREWALL =
  "Neither nft nor iptables works here, so your own servers cannot bind 0.0.0.0 on a port that a Service has. " +
  "Bind 127.0.0.1, or install nftables.";

/**
 * Keeps the hosts file and the listeners in sync with the cluster's Services. Its methods never reject: after a failure
 * the tunnel stays up, and `status` reports why names do not work.
 */
export class ClusterNames {
  readonly #options: ClusterNamesOptions;
  readonly #ownFile: string | undefined;
  readonly #addressBook: AddressBook;
  #helper: HelperPeer | undefined;
  #listeners: NameListeners | undefined;
  #wanted: { entries: ServiceEntry[]; clusterDomain: string } | undefined;
  #status: NamesStatus = { count: 0, published: false, skipped: [] };
  #warning: string | undefined;
  #fileVersion = "";
  #queue: Promise<void> = Promise.resolve();
  #syncWaiting = false;
  #timer: NodeJS.Timeout | undefined;
  #closed: Promise<void> | undefined;

  constructor(options: ClusterNamesOptions) {
    this.#options = options;
    this.#ownFile = options.hostsFile ?? (process.env.DEVTUNNEL_HOSTS_FILE || undefined);
    this.#addressBook = new AddressBook(join(options.stateDir, "addresses.json"));
  }

  start(): Promise<void> {
    return this.#enqueue(async () => {
      const { helperAddress, accept, checkEveryMs = CHECK_EVERY_MS } = this.#options;
      if (!helperAddress && !this.#ownFile) return;
      await this.#addressBook.load();
      this.#listeners = helperAddress ? await this.#claim(helperAddress) : new DirectListeners(undefined, accept);
      this.#timer = setInterval(() => void this.#check(), checkEveryMs).unref();
      if (this.#ownFile) writeBlock(this.#ownFile, []);
    });
  }

  /** Resolves when these names work. If a later call arrives before the work starts, only its names are published. */
  update(entries: ServiceEntry[], clusterDomain: string): Promise<void> {
    this.#wanted = { entries, clusterDomain };
    return this.#syncSoon();
  }

  status(): NamesStatus {
    return this.#warning && this.#status.published ? { ...this.#status, warning: this.#warning } : this.#status;
  }

  /** Resolves once the root helper has undone its changes and exited. */
  close(): Promise<void> {
    this.#closed ??= this.#undo();
    return this.#closed;
  }

  async #claim(address: string): Promise<NameListeners> {
    const { accept, log } = this.#options;
    const socket = connect(address);
    await once(socket, "connect").catch((error: unknown) => {
      throw new UserError(`Cannot reach the root helper: ${messageOf(error)}.`, {
        hint: "Disconnect and connect again.",
      });
    });
    const helper = new Peer(socket, { serves: {}, handlers: {}, calls: HELPER_API, name: "the root helper" });
    const { firewall } = await withHelperTimeout(helper.call("claim", {})).catch((error: unknown) => {
      helper.close();
      throw error;
    });
    this.#helper = helper;
    void helper.closed.then(() => this.#enqueue(async () => this.#loseHelper()));
    log(firewall ? `Names are redirected with ${firewall}.` : "Names are bound directly.");
    if (firewall) return new RedirectedListeners(helper, accept, () => void this.#syncSoon());
    if (process.platform === "linux") this.#warning = NO_FIREWALL;
    return new DirectListeners(helper, accept);
  }

  #loseHelper(): void {
    this.#listeners?.close();
    this.#listeners = this.#helper = undefined;
    throw new UserError("The root helper has stopped.", { hint: "Disconnect and connect again." });
  }

  #enqueue(work: () => Promise<void>): Promise<void> {
    this.#queue = this.#queue.then(() => (this.#closed ? undefined : work())).catch((error) => this.#fail(error));
    return this.#queue;
  }

  #fail(error: unknown): void {
    if (this.#closed) return;
    const hint = error instanceof UserError && error.hint ? ` ${error.hint}` : "";
    const problem = messageOf(error) + hint;
    if (problem !== this.#status.problem) this.#options.log(`Names are not published. ${problem}`);
    this.#status = { count: 0, published: false, skipped: [], problem };
  }

  #syncSoon(): Promise<void> {
    if (this.#syncWaiting) return this.#queue;
    this.#syncWaiting = true;
    return this.#enqueue(() => {
      this.#syncWaiting = false;
      return this.#sync();
    });
  }

  /** Sets up the listeners before it writes the hosts file, so that a name never resolves before it works. */
  async #sync(): Promise<void> {
    const listeners = this.#listeners;
    if (!listeners || !this.#wanted) return;
    const { namespace, chosenNamespaces, log } = this.#options;
    const clusterDomain = this.#wanted.clusterDomain.toLowerCase().replace(/\.$/, "");
    const plan = planNames(this.#wanted.entries, { namespace, chosenNamespaces, clusterDomain, hostname: hostname() });
    const targets = this.#addressBook.assign(plan.targets);
    await this.#addressBook
      .save()
      .catch((error: unknown) => log(`Cannot save the names' addresses: ${messageOf(error)}`));

    const { served, skipped } = await listeners.set(targets);
    const taken = await this.#publish(served.map(({ address, names }) => ({ address, names }))).catch(async (error) => {
      await listeners.set([]);
      throw error;
    });
    this.#status = {
      count: served.reduce((sum, { names }) => sum + names.length, 0) - taken.length,
      published: true,
      skipped: [
        ...plan.skipped,
        ...skipped,
        ...taken.map((name) => ({ name, reason: "the hosts file already has it" })),
      ],
    };
  }

  /** Writes our block of the hosts file. Returns the names that were left out because the rest of the file has them. */
  async #publish(lines: HostLine[]): Promise<string[]> {
    // The version is read before the write, so that another program's edit right after ours is not missed.
    this.#fileVersion = fileVersion(this.#ownFile ?? HOSTS);
    if (this.#ownFile) return writeBlock(this.#ownFile, lines).taken;
    return (await this.#helper?.call("publish", { lines }))?.taken ?? [];
  }

  /**
   * Repairs what other programs have changed: VPN clients rewrite the hosts file, reloading a firewall drops our rules,
   * and a port that was in use may have become free.
   */
  async #check(): Promise<void> {
    const broken = await this.#listeners?.needsRepair();
    if (broken || fileVersion(this.#ownFile ?? HOSTS) !== this.#fileVersion) await this.#syncSoon();
  }

  async #undo(): Promise<void> {
    const logFailure = (error: unknown): void => this.#options.log(`Removing names: ${messageOf(error)}`);
    await withHelperTimeout(this.#queue).catch(logFailure);
    clearInterval(this.#timer);
    if (this.#ownFile && this.#fileVersion) await this.#publish([]).catch(logFailure);
    const helper = this.#helper;
    if (helper) await withHelperTimeout(helper.call("release", {}).then(() => helper.closed)).catch(logFailure);
    helper?.close();
    this.#listeners?.close();
    this.#status = { count: 0, published: false, skipped: [] };
  }
}

function withHelperTimeout<T>(call: Promise<T>): Promise<T> {
  return within(HELPER_TIMEOUT_MS, call, () => new UserError("The root helper does not respond."));
}

/** A string that changes whenever the file does. */
function fileVersion(path: string): string {
  try {
    const { ino, size, ctimeMs } = statSync(path);
    return `${ino} ${size} ${ctimeMs}`;
  } catch (error) {
    logIgnored(`checking ${path} for changes`, error);
    return "missing";
  }
}
