import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { Helper } from "../../src/helper/helper.ts";
import { Machine } from "../../src/helper/machine.ts";
import { HELPER_API } from "../../src/shared/protocol/helper/api.ts";
import { socketPath } from "../../src/shared/util/files/state-folder.ts";
import { Peer } from "../../src/shared/util/rpc.ts";
import { scratchFolder } from "../support/folders.ts";

export const ORIGINAL = "127.0.0.1 localhost\n";

/**
 * Starts the real root helper on a temporary hosts file. Its system commands are recorded instead of run, and those
 * that match `failing` fail.
 */
export async function runningHelper(platform, { failing = /$^/, hosts = ORIGINAL } = {}) {
  const folder = scratchFolder();
  const [address, hostsFile] = [socketPath(folder), join(folder, "hosts")];
  writeFileSync(hostsFile, hosts);
  const commands = [];
  const run = async ({ argv }) => {
    commands.push(argv.join(" "));
    if (failing.test(argv.join(" "))) throw new Error("failed");
  };
  const sockets = [];
  const server = createServer((socket) => {
    sockets.push(socket);
    helper.serve(socket);
  });
  const exit = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  const helper = new Helper({ machine: new Machine({ platform, hostsFile: () => hostsFile, run }), uid: 1000, exit });
  onTestFinished(() => helper.stop());
  await once(server.listen(address), "listening");
  const removedLeftovers = await helper.removedLeftovers;
  commands.length = 0;
  return {
    address,
    commands,
    removedLeftovers,
    exit,
    exited: once(server, "close"),
    hosts: () => readFileSync(hostsFile, "utf8"),
    connectClient: () =>
      new Peer(connect(address), { serves: {}, handlers: {}, calls: HELPER_API, name: "the helper" }),
  };
}
