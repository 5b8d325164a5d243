import { chown, mkdir, mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { inject } from "vitest";
import { launcher } from "./command.ts";
import { User } from "./user.ts";

/** Root would change this machine's own hosts file and firewall, so a run as root runs the CLI as `nobody`. */
const account = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : undefined;

/** What a developer's hosts file holds to begin with. */
export const OWN_HOSTS = "# Mine.\n127.0.0.1\tlocalhost\n";

async function writeOwned(home: string, path: string, text: string) {
  const file = join(home, path);
  await mkdir(dirname(file), { recursive: true });
  await writeFile(file, text);
  for (let part = file; account && part.startsWith(home); part = dirname(part)) {
    await chown(part, account.uid, account.gid);
  }
  return file;
}

function programsWith(cli: string) {
  return { devtunnel: [process.execPath, cli], peer: [process.execPath, inject("built").peer] };
}

/** An unprivileged user on this machine, with a home, a daemon and a hosts file of their own. */
export class Developer extends User {
  readonly name: string;
  readonly home: string;

  static async create(name: string, kubeconfig: object) {
    const developer = new Developer(name, await mkdtemp(join(tmpdir(), `dt-${name}-`)));
    await developer.write(".kube/config", JSON.stringify(kubeconfig));
    await developer.write("hosts", OWN_HOSTS);
    return developer;
  }

  private constructor(name: string, home: string) {
    const env = {
      PATH: process.env.PATH,
      HOME: home,
      USER: name,
      DEVTUNNEL_STATE_DIR: join(home, "state"),
      DEVTUNNEL_HOSTS_FILE: join(home, "hosts"),
    };
    const launch = launcher([], { env, cwd: home, ...account });
    super(launch, programsWith(inject("built").cli));
    this.name = name;
    this.home = home;
  }

  /** The same person, with the same home and daemon, running the devtunnel whose entry file is `cli`. */
  withCli(cli: string) {
    return new User(this.launch, programsWith(cli));
  }

  /** Writes a file below the home, and returns its whole path. */
  write(path: string, text: string) {
    return writeOwned(this.home, path, text);
  }

  hostsFile() {
    return readFile(join(this.home, "hosts"), "utf8");
  }

  /** Connects, installing the agent if need be, and returns the default key. */
  async connect(...flags: string[]): Promise<string> {
    await this.run("connect", "--unprivileged", "--yes", ...flags);
    return (await this.status()).key;
  }

  /** Starts local servers, whose responses carry this developer's name, and returns their addresses. */
  async serve() {
    return (await this.peer()).serve(this.name);
  }

  /** A process that reaches the cluster through the connection's proxy. */
  async caller() {
    return this.peer("--proxy", (await this.status()).socks);
  }

  override async close() {
    try {
      await super.close();
    } finally {
      await rm(this.home, { recursive: true, force: true });
    }
  }
}
