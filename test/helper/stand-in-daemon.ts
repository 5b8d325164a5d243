// This program runs only the parts of `connect` and the daemon that publish names, for the tests that need root. It
// reads one JSON call per line on stdin and prints each result on stdout. It greets each connection with the name and
// port that were dialled.
import { createInterface } from "node:readline";
import { cleanHost, findHostLeftovers, startHelper } from "../../src/cli/connect/root/root-helper.ts";
import { becomeUser, invokingUser } from "../../src/cli/connect/root/sudo.ts";
import { ClusterNames } from "../../src/daemon/names/names.ts";

let names: ClusterNames;

const calls = {
  startHelper,
  cleanHost,
  findHostLeftovers,
  becomeUser() {
    becomeUser(invokingUser());
    return { uid: process.getuid(), euid: process.geteuid(), groups: process.getgroups(), env: process.env };
  },
  async start(helperAddress) {
    const accept = (socket, host, port) => {
      socket.write(`${host}:${port}`);
      socket.pipe(socket);
    };
    const options = { stateDir: "/run/home/state", namespace: "shop", chosenNamespaces: [], checkEveryMs: 100 };
    names = new ClusterNames({ ...options, helperAddress, accept, log() {} });
    await names.start();
    return process.pid;
  },
  update: (entries) => names.update(entries, "cluster.local").then(() => names.status()),
  status: () => names.status(),
  close: () => names.close(),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, argument] = JSON.parse(line);
  const result = await Promise.resolve(calls[name](argument)).catch((error) => ({ error: error.message }));
  console.log(JSON.stringify(result ?? null));
}
process.exit();
