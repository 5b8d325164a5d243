import { once } from "node:events";
import { mkdirSync, utimesSync, writeFileSync } from "node:fs";
import net from "node:net";
import { expect, test } from "vitest";
import { claimSocket } from "../../../src/shared/ipc/claim-socket.ts";
import { proveSecret } from "../../../src/shared/ipc/pipe-proof.ts";
import { socketPath } from "../../../src/shared/util/files/state-folder.ts";
import { scratchFolder } from "../../support/folders.ts";
import { needs } from "../../support/platform.ts";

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
