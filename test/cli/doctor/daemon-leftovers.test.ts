import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { findDaemonLeftovers, removeDaemonLeftovers } from "../../../src/cli/doctor/daemon-leftovers.ts";
import { writeBlock } from "../../../src/shared/host/hosts-file.ts";
import { socketPath } from "../../../src/shared/util/files/state-folder.ts";
import { scratchFolder } from "../../support/folders.ts";
import { needs } from "../../support/platform.ts";

test("a daemon's files stay while it lives and go once it is killed, but for its key", async () => {
  needs("sockets");
  const stateDir = scratchFolder();
  const files = { stateDir, hostsFile: join(stateDir, "hosts") };
  for (const name of ["daemon.json", "identity.json", "addresses.json.4711", "hosts"])
    writeFileSync(join(stateDir, name), "# mine\n");
  writeBlock(files.hostsFile, [{ address: "127.77.0.2", names: ["web.shop"] }]);
  const script =
    'net.createServer((socket) => socket.on("error", () => {})).listen(process.argv[1], () => console.log())';
  const daemon = spawn(process.execPath, ["--eval", script, socketPath(stateDir)]);
  onTestFinished(() => void daemon.kill("SIGKILL"));
  await once(daemon.stdout, "data");
  expect(await removeDaemonLeftovers(files)).toEqual([]);

  daemon.kill("SIGKILL");
  await once(daemon, "exit");
  const found = await findDaemonLeftovers(files);
  expect(found).toHaveLength(4);
  expect(await removeDaemonLeftovers(files)).toEqual(found);
  expect(readdirSync(stateDir).sort()).toEqual(["hosts", "identity.json"]);
  expect(readFileSync(files.hostsFile, "utf8")).toBe("# mine\n");
});

test("where devtunnel never ran, nothing is found and nothing is made", async () => {
  const folder = scratchFolder();
  expect(await removeDaemonLeftovers({ stateDir: join(folder, "state"), hostsFile: join(folder, "hosts") })).toEqual(
    [],
  );
  expect(readdirSync(folder)).toEqual([]);
});
