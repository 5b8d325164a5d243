import { once } from "node:events";
import { createServer } from "node:net";
import { fileURLToPath } from "node:url";
import { inject, onTestFinished } from "vitest";
import { until } from "../../support/until.ts";
import { launcher, successOf } from "./command.ts";
import { User } from "./user.ts";
import { EVENTUALLY } from "./waiting.ts";

const LAB = fileURLToPath(new URL("../../../scripts/lab/lab", import.meta.url));
const launchLab = launcher([LAB], { cwd: "/" });

export function lab(...argv: string[]) {
  return successOf(launchLab(...argv));
}

/** Installs the package of this run on both laptops. */
export async function installOnLaptops() {
  await lab("install", "--offline", "--no-audit", "--no-fund", inject("built").tarball);
}

/** Reserves the second laptop for this test. Test files run in parallel, so an abstract socket serves as a lock. */
export async function borrowLaptop() {
  const take = async () => {
    const lock = createServer().listen("\0devtunnel-test-laptop2");
    await once(lock, "listening");
    return lock;
  };
  const lock = await until(take, { what: "the second laptop", timeout: 120_000, interval: 200 });
  onTestFinished(() => void lock.close());
  return new Laptop("laptop2");
}

/** The user `dev` on one of the lab's laptops, who has sudo and the installed package. */
export class Laptop extends User {
  /** `exported` holds `NAME=value` settings for every command. */
  constructor(host: "laptop1" | "laptop2", exported: string[] = []) {
    const launch = launcher([LAB, host, "env", ...exported], { cwd: "/" });
    super(launch, { devtunnel: ["devtunnel"], peer: ["node", inject("built").peer] });
  }

  /** Runs a line of shell, which must succeed, and returns what it printed. */
  async shell(line: string, input?: string) {
    return (await successOf(this.launch("bash", "-c", line), input)).stdout;
  }

  /** A snapshot to compare later ones with. It first waits for the processes of an earlier test's connection to end. */
  snapshotWhenIdle() {
    const idle = async () => {
      const snapshot = await this.snapshot();
      if (/dist\/(daemon|helper)\.js|<defunct>/.test(snapshot.processes)) throw new Error(snapshot.processes);
      return snapshot;
    };
    return until(idle, { what: "the laptop to be idle", ...EVENTUALLY });
  }

  /** All that `connect` may change on the machine, to compare before and after. */
  async snapshot() {
    return {
      hosts: await this.shell("base64 /etc/hosts"),
      hostsFile: await this.shell("stat --format '%U:%G %a' /etc/hosts; ls -A /etc"),
      firewall: await this.shell("sudo nft list ruleset && sudo iptables-save | grep -v '^#' | cat"),
      network: await this.shell("ip -brief -4 address; ip -4 route show table all; ip rule"),
      listeners: await this.shell("ss --no-header --listening --numeric --tcp --udp --unix"),
      processes: await this.shell("exec ps -e -o user=,args="),
    };
  }
}
