import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { writeProcessRecord } from "../../../src/shared/ipc/process-record.ts";
import { prepareStateDir, socketPath } from "../../../src/shared/util/files/state-folder.ts";
import { needs } from "../../support/platform.ts";
import { newUser } from "../setup.ts";

test("status reports a daemon that does not respond, and disconnect ends it", async () => {
  needs("signals");
  const user = newUser();
  prepareStateDir(user.stateDir);
  const stuck = `net.createServer().listen(process.argv[1], () => {
    fs.writeSync(1, "listening");
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  })`;
  const daemon = spawn(process.execPath, ["-e", stuck, socketPath(user.stateDir)]);
  onTestFinished(() => daemon.kill("SIGKILL"));
  await once(daemon.stdout, "data");
  writeProcessRecord(user.stateDir, { pid: daemon.pid, hasHelper: false });
  const exited = once(daemon, "exit");

  expect(await user.run("status")).toMatchObject({ code: 3, stdout: expect.stringContaining("does not respond") });
  expect(await user.run("disconnect")).toMatchObject({ code: 0, stderr: expect.stringContaining("was killed") });
  expect(await exited).toEqual([null, "SIGKILL"]);
});

test("disconnect signals no process that a dead daemon's record names", async () => {
  const user = newUser();
  prepareStateDir(user.stateDir);
  const bystander = spawn(process.execPath, ["-e", "process.stdin.resume()"]);
  writeProcessRecord(user.stateDir, { pid: bystander.pid, hasHelper: false });
  expect(await user.run("disconnect")).toMatchObject({ code: 0, stdout: "Not connected.\n" });
  bystander.stdin.end();
  expect(await once(bystander, "exit")).toEqual([0, null]);
});
