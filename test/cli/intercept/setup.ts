import { once } from "node:events";
import { connect, createServer } from "node:net";
import { createInterface } from "node:readline";
import { onTestFinished } from "vitest";
import { serveDaemon } from "../../../src/daemon/serve.ts";
import { resolveProfile } from "../../../src/shared/config/resolve-profile.ts";
import { dialDaemon } from "../../../src/shared/ipc/daemon-client.ts";
import { PODS, SERVICES } from "../../../src/shared/kube/objects.ts";
import { prepareStateDir, socketPath } from "../../../src/shared/util/files/state-folder.ts";
import { breakable, sampleCluster } from "../../daemon/setup.ts";
import { apiServer, listOf } from "../../shared/kube/api-server.ts";
import { scratchFolder } from "../../support/folders.ts";
import { until } from "../../support/until.ts";
import { newUser, writeKubeconfig } from "../setup.ts";

/**
 * A connected user whose check of a Service's callers goes wrong. With `callers` set to "blocked", every pod shows a
 * connection to `products` that hangs. With "silent", no pod responds, so the check lasts until it is interrupted.
 */
export async function userWithCallers(callers, { olderDaemon = false } = {}) {
  const sample = await sampleCluster({ timing: { probeMs: 30_000 } });
  const { store } = sample.cluster;
  const octets = store.get(SERVICES, "shop", "products").spec.clusterIP.split(".").map(Number);
  const address = Buffer.from(octets.reverse()).toString("hex").toUpperCase();
  const table = `sl local_address\n 0: 0100000A:C350 ${address}:0050 02 00000001:00000000 01:000000C0 00000001\n`;
  const respond = ({ method, path }) => {
    if (method === "POST") return { status: { allowed: true } };
    return listOf(path.endsWith("/pods") ? store.list(PODS, { namespace: "shop" }) : []);
  };
  const onSocket = (socket) => {
    socket.on("error", () => {});
    if (callers === "silent") return;
    socket.send(Buffer.from(`\x01${table}`));
    socket.send(Buffer.from('\x03{"status":"Success"}'));
    socket.close();
  };
  const server = await apiServer(respond, { onSocket });

  const user = newUser();
  writeKubeconfig(user, server.target);
  const profile = await resolveProfile({}, { HOME: user.home, KUBECONFIG: `${user.home}/kubeconfig` });
  const access = { ...breakable(sample).access, kube: async () => ({ profile, target: server.target }) };
  const stateDir = olderDaemon ? scratchFolder() : user.stateDir;
  const daemon = await serveDaemon({ access, stateDir, log() {} });
  onTestFinished(() => daemon.close());
  if (olderDaemon) await serveAsFirstRelease(user.stateDir, stateDir);
  const client = await dialDaemon(stateDir);

  /** Starts a command, and sends it `signal` once it has begun to check the callers. */
  async function interrupt(signal, ...args) {
    const before = server.requests.length;
    const command = user.start(...args);
    await until(() => server.requests.slice(before).some(({ path }) => path.endsWith("/exec")));
    command.child.kill(signal);
    return command.ended;
  }
  return { sample, user, client, interrupt, status: () => client.call("status", {}) };
}

/** Passes calls on to a daemon without the fields and calls that the daemon of release 0.1.0 does not know. */
async function serveAsFirstRelease(stateDir, daemonStateDir) {
  const withoutFeatures = (key, value) => (key === "features" ? undefined : value);
  const server = createServer((cli) => {
    const daemon = connect(socketPath(daemonStateDir)).on("error", () => {});
    cli.on("error", () => {}).on("close", () => daemon.destroy());
    createInterface({ input: daemon })
      .on("error", () => {})
      .on("line", (line) => cli.write(`${JSON.stringify(JSON.parse(line), withoutFeatures)}\n`))
      .on("close", () => cli.end());
    createInterface({ input: cli })
      .on("error", () => {})
      .on("line", (line) => {
        const { method, params, id } = JSON.parse(line);
        const known = { ...params, undoable: undefined, ifUnused: undefined };
        daemon.write(`${JSON.stringify({ id, method: method === "commit" ? "unknown" : method, params: known })}\n`);
      });
  });
  onTestFinished(() => void server.close());
  prepareStateDir(stateDir);
  await once(server.listen(socketPath(stateDir)), "listening");
}
