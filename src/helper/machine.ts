import { writeBlock } from "../shared/host/hosts-file.ts";
import { markerAddress, nameAddress } from "../shared/protocol/helper/addresses.ts";
import type { HostLine, Redirect } from "../shared/protocol/helper/api.ts";
import { ignoreError, logIgnored } from "../shared/util/debug-log.ts";
import { UserError } from "../shared/util/errors.ts";
import type { Firewall, Platform, SystemCommand } from "./platform.ts";

interface MachineOptions {
  platform: Platform;
  /** Returns the path of the hosts file. It is called before each write, because a symbolic link may have changed. */
  hostsFile(): string;
  run(command: SystemCommand): Promise<void>;
}

/** Rules that use every feature that we need. A firewall's tool can be installed while the kernel lacks a module. */
const TEST_RULES: Redirect[] = [{ address: nameAddress(1), port: 1, marker: markerAddress(0) }];

/** Makes and undoes every change that the helper makes to this machine. Calls must not overlap. */
export class Machine {
  readonly #options: MachineOptions;
  #passedDryRun: Firewall | undefined;
  #firewall: Firewall | undefined;

  constructor(options: MachineOptions) {
    this.#options = options;
  }

  /** Tests the preferred firewall without changing anything, so that `chooseFirewall` is quicker later. */
  async dryRunFirewall(): Promise<void> {
    const [first] = this.#options.platform.firewalls;
    if (first?.dryRun && (await this.#succeeds(first.dryRun(1, TEST_RULES)))) this.#passedDryRun = first;
  }

  /** Returns the name of the first firewall that accepts our rules. */
  async chooseFirewall(): Promise<string | undefined> {
    for (const firewall of this.#options.platform.firewalls) {
      try {
        if (firewall !== this.#passedDryRun) await this.#runAll(firewall.load(1, TEST_RULES));
        this.#firewall = firewall;
        return firewall.name;
      } catch (error) {
        logIgnored(`trying ${firewall.name}`, error);
        await this.#unload(firewall);
      }
    }
    return undefined;
  }

  async redirect(listenerPort: number, redirects: readonly Redirect[]): Promise<void> {
    if (!this.#firewall) throw new UserError("No firewall can redirect on this machine.");
    await this.#runAll(this.#firewall.load(listenerPort, redirects));
  }

  async alias(addresses: readonly string[]): Promise<void> {
    const { aliases } = this.#options.platform;
    if (!aliases) return;
    const [present, wanted] = [new Set(aliases.present()), new Set(addresses)];
    await this.#runAll([...present].filter((address) => !wanted.has(address)).map(aliases.remove));
    await this.#runAll([...wanted].filter((address) => !present.has(address)).map(aliases.add));
  }

  async publish(lines: readonly HostLine[]): Promise<{ changed: boolean; taken: string[] }> {
    const result = writeBlock(this.#options.hostsFile(), lines);
    if (result.changed) await this.#tryAll(this.#options.platform.flushDnsCache);
    return result;
  }

  /**
   * Removes everything that this or an earlier helper added, the names first. A failed step does not stop the others.
   */
  async removeAll(): Promise<string[]> {
    const { firewalls, aliases } = this.#options.platform;
    const removed: string[] = [];
    const hosts = await this.publish([]).catch(ignoreError("removing the block from the hosts file"));
    if (hosts?.changed) removed.push(`the block of cluster names in ${this.#options.hostsFile()}`);
    for (const firewall of this.#firewall ? [this.#firewall] : firewalls) {
      if (await this.#unload(firewall)) removed.push(`devtunnel's ${firewall.name} rules`);
    }
    const addresses = aliases?.present() ?? [];
    if (aliases && addresses.length > 0) {
      await this.#tryAll(addresses.map(aliases.remove));
      removed.push("devtunnel's loopback addresses");
    }
    return removed;
  }

  async #unload(firewall: Firewall): Promise<boolean> {
    const loaded = firewall === this.#firewall || (await this.#succeeds(firewall.check));
    if (loaded) await this.#tryAll(firewall.unload);
    return loaded;
  }

  async #runAll(commands: readonly SystemCommand[]): Promise<void> {
    for (const command of commands) {
      if (!command.unless || !(await this.#succeeds(command.unless))) await this.#options.run(command);
    }
  }

  async #tryAll(commands: readonly SystemCommand[]): Promise<void> {
    for (const command of commands) await this.#options.run(command).catch(ignoreError(`running ${command.argv[0]}`));
  }

  #succeeds(command: SystemCommand): Promise<boolean> {
    return this.#options.run(command).then(
      () => true,
      () => false,
    );
  }
}
