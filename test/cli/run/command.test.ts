import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { removeAbandonedFolders } from "../../../src/cli/run/guarded-folder.ts";
import { isAlive, processTree } from "../../../src/cli/run/process-tree.ts";
import { parseRun, parseSyncs } from "../../../src/cli/run/run-options.ts";
import { serveDaemon } from "../../../src/daemon/serve.ts";
import { sampleAccess } from "../../../src/demo/demo.ts";
import { dialDaemon } from "../../../src/shared/ipc/daemon-client.ts";
import { sampleCluster } from "../../daemon/setup.ts";
import { startCli } from "../../support/cli.ts";
import { scratchFolder } from "../../support/folders.ts";
import { localServer } from "../../support/loopback.ts";
import { needs } from "../../support/platform.ts";
import { ruleFor } from "../../support/rules.ts";
import { until } from "../../support/until.ts";

async function connected() {
  const [sample, stateDir] = [await sampleCluster(), scratchFolder()];
  const daemon = await serveDaemon({ access: sampleAccess(sample), stateDir, log() {} });
  onTestFinished(() => daemon.close());
  /** As a shell starts a job: in a process group of its own. */
  const run = (...command) => {
    const env = { PATH: process.env.PATH, DEVTUNNEL_STATE_DIR: stateDir };
    return startCli(["run", "--", ...command], { env, detached: true, stdio: "pipe" });
  };
  return { sample, stateDir, daemon, run, dial: () => dialDaemon(stateDir) };
}

test("the command gets the input, the key and its own flags, and gives its exit code", async () => {
  needs("sh");
  const { run } = await connected();
  const [job, missing] = [
    run("sh", "-c", 'read a; echo "$a $DEVTUNNEL_ROUTING_KEY $*"; exit 7', "sh", "-v", "--"),
    run("./none"),
  ];
  job.child.stdin.end("typed\n");
  expect(await job.ended).toEqual({ code: 7, stdout: expect.stringMatching(/^typed \S+ -v --\n$/), stderr: "" });
  expect(await missing.ended).toMatchObject({ code: 127, stderr: expect.stringContaining("no such command") });
});

test("a signal arrives once, whether it was for the whole job or for run alone", async () => {
  needs("signals");
  const script = `let count = 0; setInterval(() => {}, 1000);
    process.on("SIGINT", () => console.log("got", ++count)).on("SIGTERM", () => process.exit(count));
    process.stdin.once("data", () => console.log("up"));`;
  const job = (await connected()).run(process.execPath, "-e", script);
  job.child.stdin.write("\n");
  await until(() => job.stdout.includes("up"));
  process.kill(job.child.pid, "SIGINT");
  await until(() => job.stdout.includes("got 1"));
  process.kill(-job.child.pid, "SIGINT");
  await until(() => job.stdout.includes("got 2"));
  process.kill(job.child.pid, "SIGTERM");
  expect((await job.ended).code).toBe(2);
});

test.each(["SIGTERM", "SIGKILL"])("after %s, neither the command's children nor the folder remain", async (signal) => {
  needs("signals");
  const { run, stateDir } = await connected();
  const job = run("sh", "-c", "sleep 100 & echo $!; wait");
  const sleeper = Number(await until(() => job.stdout));
  expect(readdirSync(join(stateDir, "runs"))).toHaveLength(1);
  // Beside the shell and its child, `run` has a guard, and a signal probe that starts once the guard knows the shell.
  await until(() => processTree(job.child.pid).length === 5);
  job.child.kill(signal);
  await until(() => !isAlive(sleeper) && readdirSync(join(stateDir, "runs")).length === 0);
});

test("the folder of a run that is gone is removed, and that of a living one is not", () => {
  const stateDir = scratchFolder();
  const [living, gone] = [process.pid, 2 ** 30].map((pid) => join(stateDir, "runs", `${pid}-a`));
  for (const path of [living, gone]) mkdirSync(path, { recursive: true });
  expect(removeAbandonedFolders(stateDir)).toEqual([gone]);
  expect([living, gone].filter(existsSync)).toEqual([living]);
});

async function interceptRequest(key, text) {
  const ports = [{ to: { host: "127.0.0.1", port: await localServer(text) } }];
  return { service: "products", namespace: "shop", rule: ruleFor(key), ports };
}

test("a run's routes go with its caller, and the user's other intercepts stay as they are", async () => {
  const { sample, dial } = await connected();
  const [user, run] = [await dial(), await dial()];
  await user.call("intercept", await interceptRequest("old", "old"));
  await run.call("beginRun", { connected: true });
  await expect(run.call("runIntercept", await interceptRequest("old", "run"))).rejects.toThrow(
    "You already intercept products",
  );
  for (const key of ["own", "taken"]) await run.call("runIntercept", await interceptRequest(key, "run"));
  await user.call("intercept", await interceptRequest("taken", "newer"));
  run.close();
  await until(async () => (await sample.answerTo("own")) !== "run");
  expect([await sample.answerTo("old"), await sample.answerTo("taken")]).toEqual(["old", "newer"]);
});

test("a run that ends names only the routes that were still its own", async () => {
  const { dial } = await connected();
  const [user, run] = [await dial(), await dial()];
  await run.call("beginRun", { connected: false });
  for (const key of ["own", "taken"]) await run.call("runIntercept", await interceptRequest(key, "run"));
  await user.call("intercept", await interceptRequest("taken", "newer"));
  expect((await run.call("endRun", {})).left).toEqual([
    { service: "products", namespace: "shop", port: 80, key: "own" },
  ]);
});

test("a connection that was made for runs ends with the last of them, unless somebody asked it to stay", async () => {
  const [made, kept] = [await connected(), await connected()];
  const [first, second, third] = [await made.dial(), await made.dial(), await kept.dial()];
  await first.call("beginRun", { connected: true });
  await second.call("beginRun", { connected: false });
  expect(await first.call("endRun", {})).toMatchObject({ unused: false });
  second.close();
  await made.daemon.closed;

  await third.call("beginRun", { connected: true });
  await (await kept.dial()).call("stay", {});
  expect(await third.call("endRun", {})).toMatchObject({ unused: false });
});

test("completing a name at Tab does not make a run's connection stay", async () => {
  const { dial } = await connected();
  const run = await dial();
  await run.call("beginRun", { connected: true });
  await (await dial()).call("serviceNames", {});
  expect(await run.call("endRun", {})).toMatchObject({ unused: true });
});

test.each([
  ["products npm start", {}, "needs a command, after --"],
  ["products reviews -- x", {}, "takes one Service"],
  ["-- x", { to: "8000" }, "--to needs a Service"],
  ["deploy/web -- x", { to: "8000" }, "--to needs a Service"],
  ["products -- x", { sync: [".:/app"] }, "--sync needs --in-cluster"],
  ["products -- x", { all: true }, "--all needs a Service and --to"],
  ["products -- x", { env: ["PORT"] }, "sets no variable"],
])("run %s with %j is wrong usage", (line, flags, message) => {
  const argv = line.split(" ");
  const words = argv.filter((word) => word !== "--");
  expect(() => parseRun({ words, match: "any", files: true, ...flags }, argv)).toThrow(message);
});

test.each([
  [[".:app"], "is not FOLDER:PATH"],
  [["absent:/app"], "is not a folder"],
  [[".:/app/.."], "cannot be synced"],
  [[".:/app", ".:/app/src"], "one lies in the other"],
])("--sync %j is refused", (texts, message) => expect(() => parseSyncs(texts)).toThrow(message));
