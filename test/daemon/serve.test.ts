import { chmodSync, existsSync, readFileSync, rmSync, statSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { serveDaemon } from "../../src/daemon/serve.ts";
import { dialDaemon } from "../../src/shared/ipc/daemon-client.ts";
import { defaultStateDir, prepareStateDir, socketPath } from "../../src/shared/util/files/state-folder.ts";
import { fileLog } from "../../src/shared/util/log-file.ts";
import { scratchFolder } from "../support/folders.ts";
import { needs } from "../support/platform.ts";
import { breakable, runningDaemon, sampleCluster } from "./setup.ts";

test("the state folder does not follow HOME or XDG variables", () => {
  expect(defaultStateDir({ HOME: "/elsewhere", XDG_STATE_HOME: "/other" })).toBe(defaultStateDir({}));
});

test("the state folder is closed to other users", () => {
  needs("modes");
  const folder = scratchFolder();
  chmodSync(folder, 0o755);
  prepareStateDir(folder);
  expect(statSync(folder).mode & 0o777).toBe(0o700);
});

function deepFolder() {
  const stateDir = join(scratchFolder(), "x".repeat(120));
  onTestFinished(() => rmSync(dirname(socketPath(stateDir)), { recursive: true, force: true }));
  return stateDir;
}

test("a state folder whose path is too long for a socket still works", async () => {
  needs("sockets");
  const { summary } = await runningDaemon(await sampleCluster(), deepFolder());
  expect(summary.profile).toBe("demo");
});

test("a link in place of the socket's folder is refused", async () => {
  needs("sockets");
  const stateDir = deepFolder();
  symlinkSync(scratchFolder(), dirname(socketPath(stateDir)));
  await expect(dialDaemon(stateDir)).rejects.toThrow("is not a folder");
  expect(() => prepareStateDir(stateDir)).toThrow("is not a folder");
});

test("a start that is cancelled while the cluster hangs ends, and leaves no socket", async () => {
  const stateDir = scratchFolder();
  const link = breakable(await sampleCluster());
  link.cut();
  const starting = serveDaemon({ access: link.access, stateDir, signal: AbortSignal.timeout(20) });
  await expect(starting).rejects.toMatchObject({ name: "TimeoutError" });
  expect(existsSync(socketPath(stateDir))).toBe(false);
});

test("the log keeps its newest entries within its cap", () => {
  const path = join(scratchFolder(), "log");
  const log = fileLog(path, 500);
  for (let entry = 0; entry < 100; entry++) log(`entry ${entry}`);
  expect(statSync(path).size + statSync(`${path}.1`).size).toBeLessThanOrEqual(1000);
  expect(readFileSync(path, "utf8")).toContain("entry 99");
});
