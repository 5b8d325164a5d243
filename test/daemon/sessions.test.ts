import { expect, onTestFinished, test } from "vitest";
import { dialDaemon } from "../../src/shared/ipc/daemon-client.ts";
import { localServer } from "../support/loopback.ts";
import { interceptRequest, runningDaemon, sampleCluster } from "./setup.ts";

async function daemonWithSessions() {
  const sample = await sampleCluster({ timing: { probeMs: 30_000 } });
  const running = await runningDaemon(sample);
  async function begin({ connected = false } = {}) {
    const client = await dialDaemon(running.stateDir);
    onTestFinished(() => client.close());
    await client.call("beginRun", { connected, undoable: true });
    return client;
  }
  return { sample, ...running, begin };
}

async function intercept(client, text, method = "intercept") {
  await client.call(method, interceptRequest(await localServer(text)));
  return client;
}

test.each(["in order", "in reverse"])("two overlapping commands that fail %s leave the first route", async (order) => {
  const { sample, client, begin } = await daemonWithSessions();
  await intercept(client, "first");
  const commands = [await intercept(await begin(), "second"), await intercept(await begin(), "third")];
  for (const command of order === "in order" ? commands : commands.reverse()) await command.call("endRun", {});
  expect(await sample.answerTo("ana")).toBe("first");
});

test("an undo does not bring back a route over one that a later command has committed", async () => {
  const { sample, client, begin } = await daemonWithSessions();
  await intercept(client, "first");
  const failing = await intercept(await begin(), "second");
  await (await intercept(await begin(), "third")).call("stay", {});
  await failing.call("endRun", {});
  expect(await sample.answerTo("ana")).toBe("third");
});

test("an undo does not bring back a route after the user has left the Service", async () => {
  const { sample, client, begin, status } = await daemonWithSessions();
  await intercept(client, "first");
  const failing = await intercept(await begin(), "second");
  await client.call("leave", { service: "products" });
  await failing.call("endRun", {});
  expect([(await status()).intercepts, sample.isDiverted()]).toEqual([[], false]);
});

test("an undo does not bring back the route of a run that has ended meanwhile", async () => {
  const { begin, status } = await daemonWithSessions();
  const run = await intercept(await begin(), "run", "runIntercept");
  await run.call("commit", {});
  const failing = await intercept(await begin(), "second");
  await run.call("endRun", {});
  await failing.call("endRun", {});
  expect((await status()).intercepts).toEqual([]);
});

test("a route that the agent adds after its session has ended is undone", async () => {
  const { sample, begin } = await daemonWithSessions();
  const command = await begin();
  await Promise.all([command.call("intercept", interceptRequest(await localServer())), command.call("endRun", {})]);
  expect(sample.isDiverted()).toBe(false);
});

test("an undo leaves a Service enabled if another command has enabled it meanwhile", async () => {
  const { sample, client, begin } = await daemonWithSessions();
  const failing = await begin();
  for (const each of [failing, client]) await each.call("enable", { service: "products", namespace: "shop" });
  await failing.call("endRun", {});
  expect(sample.isDiverted()).toBe(true);
});

test("a connection that was reported as unused stays for a command that joins before the disconnect", async () => {
  const { client, begin } = await daemonWithSessions();
  expect(await (await begin({ connected: true })).call("endRun", {})).toMatchObject({ unused: true });
  await begin();
  expect(await client.call("disconnect", { ifUnused: true })).toMatchObject({ inUse: true });
});
