import { once } from "node:events";
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import net from "node:net";
import { dirname, join } from "node:path";
import * as v from "valibot";
import { expect, onTestFinished, test } from "vitest";
import { serveDaemon } from "../../src/daemon/serve.ts";
import { claimSocket } from "../../src/shared/ipc/claim-socket.ts";
import { dialDaemon } from "../../src/shared/ipc/daemon-client.ts";
import { proveSecret } from "../../src/shared/ipc/pipe-proof.ts";
import { RoutingKey } from "../../src/shared/net/routing/rule.ts";
import { loadIdentity, newIdentity } from "../../src/shared/protocol/daemon/identity.ts";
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

test("of several daemons that find a stale socket and lock at once, one listens", async () => {
  needs("sockets");
  const path = socketPath(scratchFolder());
  writeFileSync(path, "");
  mkdirSync(`${path}.lock`);
  utimesSync(`${path}.lock`, 0, 0);
  const claims = await Promise.allSettled(Array.from({ length: 5 }, () => claimSocket(path)));
  for (const claim of claims) claim.value?.close();
  expect(claims.map((claim) => claim.reason?.code ?? "listens").sort()).toEqual([
    ...Array(4).fill("already-running"),
    "listens",
  ]);
});

test("a start that is cancelled while the cluster hangs ends, and leaves no socket", async () => {
  const stateDir = scratchFolder();
  const link = breakable(await sampleCluster());
  link.cut();
  const starting = serveDaemon({ access: link.access, stateDir, signal: AbortSignal.timeout(20) });
  await expect(starting).rejects.toMatchObject({ name: "TimeoutError" });
  expect(existsSync(socketPath(stateDir))).toBe(false);
});

test("an identity lasts, is private, and is made anew when damaged", () => {
  needs("modes");
  const stateDir = scratchFolder();
  const path = join(stateDir, "identity.json");
  const first = loadIdentity(stateDir);
  expect(loadIdentity(stateDir)).toEqual(first);
  expect(statSync(path).mode & 0o777).toBe(0o600);
  writeFileSync(path, "{");
  expect(loadIdentity(stateDir).secret).not.toBe(first.secret);
});

test.each([
  ["Ana", /^ana-\w{4}$/],
  ["CORP\\José Núñez", /^corpjosenunez-/],
  ["山田", /^dev-/],
  ["a".repeat(70), /^a{20}-/],
])("the user %s gets a valid key", (user, pattern) => {
  expect(v.parse(RoutingKey, newIdentity(user, "laptop.local").key)).toMatch(pattern);
});

test("the log keeps its newest entries within its cap", () => {
  const path = join(scratchFolder(), "log");
  const log = fileLog(path, 500);
  for (let entry = 0; entry < 100; entry++) log(`entry ${entry}`);
  expect(statSync(path).size + statSync(`${path}.1`).size).toBeLessThanOrEqual(1000);
  expect(readFileSync(path, "utf8")).toContain("entry 99");
});

test.each([
  ["the same secret", "secret", "fulfilled"],
  ["another secret", "other", "rejected"],
])("both ends of a pipe check a caller with %s", async (_, secret, status) => {
  const server = net.createServer().listen(socketPath(scratchFolder()));
  const near = net.connect(server.address());
  const [far] = await once(server, "connection");
  const proofs = await Promise.allSettled([proveSecret(near, secret, "cli"), proveSecret(far, "secret", "daemon")]);
  for (const socket of [near, far]) socket.destroy();
  server.close();
  expect(proofs).toMatchObject([{ status }, { status }]);
});
