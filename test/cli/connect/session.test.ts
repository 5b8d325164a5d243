import { expect, test } from "vitest";
import { isRunning, readProcessRecord } from "../../../src/shared/ipc/process-record.ts";
import { DEPLOYMENTS } from "../../../src/shared/kube/objects.ts";
import { sampleCluster } from "../../daemon/setup.ts";
import { localServer } from "../../support/loopback.ts";
import { needs } from "../../support/platform.ts";
import { until } from "../../support/until.ts";
import { fileWith, workload } from "../sandbox/files.ts";
import { newUser, sampleApiServer, writeKubeconfig } from "../setup.ts";

/**
 * Starts an `intercept --restart` that makes the connection, and then waits for the API server to say whether the user
 * may restart pods. `fail` says no, and resolves once the command has ended.
 */
async function interceptThatConnects({ hold = () => undefined } = {}) {
  const sample = await sampleCluster({ timing: { probeMs: 30_000 } });
  let refuseRestart = (_review) => {};
  const refusal = new Promise((resolve) => {
    refuseRestart = resolve;
  });
  const isRestartReview = ({ body }) => body?.spec?.resourceAttributes?.verb === "patch";
  const refuse = (request) => (isRestartReview(request) ? refusal : hold(request));
  const server = await sampleApiServer(sample, { refuse });
  const user = newUser();
  writeKubeconfig(user, server.target);
  const command = user.start("intercept", "products", "--to", "8000", "--restart", "--unprivileged");
  await until(() => server.requests.some(isRestartReview));
  const { pid } = readProcessRecord(user.stateDir);
  async function fail() {
    refuseRestart({ status: { allowed: false } });
    const outcome = await command.ended;
    expect(outcome).toMatchObject({ code: 1, stderr: expect.stringContaining("Cannot restart anything") });
    return outcome;
  }
  return { sample, server, user, command, fail, isConnected: () => isRunning(pid) };
}

test("a failed command ends the connection that it made, even if others have looked at it", async () => {
  const { user, fail, isConnected } = await interceptThatConnects();
  await Promise.all([user.run("status"), user.run("list")]);
  expect((await fail()).stderr).toContain("Disconnected again.");
  expect(isConnected()).toBe(false);
});

test("so does one that is killed", async () => {
  needs("signals");
  const { command, isConnected } = await interceptThatConnects();
  command.child.kill("SIGKILL");
  await until(() => !isConnected(), { timeout: 10_000 });
});

test("another command that failed meanwhile does not keep the connection", async () => {
  const { user, fail, isConnected } = await interceptThatConnects();
  expect((await user.run("intercept", "none", "--to", "8000", "--unprivileged")).code).toBe(1);
  await fail();
  expect(isConnected()).toBe(false);
});

test.each([
  [["connect", "--unprivileged"]],
  [["enable", "reviews", "--no-check-callers"]],
  [["override", "reviews", "--with", "8000", "--detach", "--no-check-callers", "--unprivileged"]],
])("the connection stays for %j", async (args) => {
  const { user, fail, isConnected } = await interceptThatConnects();
  expect((await user.run(...args)).code).toBe(0);
  await fail();
  expect(isConnected()).toBe(true);
});

test("the connection stays for a proxy", async () => {
  const { user, fail, isConnected } = await interceptThatConnects();
  const proxy = user.start("proxy", "--map", "http://reviews@127.0.0.1:0");
  await until(() => proxy.stderr.includes("Ctrl-C"));
  await fail();
  expect(isConnected()).toBe(true);
  const [address] = /127\.0\.0\.1:\d+/.exec(proxy.stdout);
  expect(await (await fetch(`http://${address}/`)).text()).toMatch(/^reviews/);
});

test("the connection stays for a local sandbox", async () => {
  const { sample, user, fail, isConnected } = await interceptThatConnects();
  const labels = { app: "reviews" };
  const containers = [{ name: "app", image: "reviews", ports: [{ name: "http", containerPort: 8080 }] }];
  const spec = { selector: { matchLabels: labels }, template: { metadata: { labels }, spec: { containers } } };
  await sample.cluster.create(DEPLOYMENTS, "shop", { metadata: { name: "reviews" }, spec });
  const local = [{ from: workload("reviews"), mappings: [{ port: 8080, toLocal: String(await localServer()) }] }];
  const file = fileWith({ name: "mine", spec: { local } });
  expect(await user.run("sandbox", "apply", "-f", file, "--unprivileged")).toMatchObject({ code: 0 });
  await fail();
  expect(isConnected()).toBe(true);
});

test("the connection stays for as long as a run does, and ends with it", async () => {
  needs("signals");
  const { user, fail, isConnected } = await interceptThatConnects();
  const script = 'console.log("up"); setInterval(() => {}, 1000)';
  const run = user.start("run", "--unprivileged", "--", process.execPath, "-e", script);
  await until(() => run.stdout.includes("up"));
  await fail();
  expect(isConnected()).toBe(true);
  run.child.kill("SIGTERM");
  await run.ended;
  expect(isConnected()).toBe(false);
});

test("the connection stays for a run that is still reading its workload", async () => {
  const isReading = ({ path }) => path.endsWith("/deployments/reviews");
  const hold = (request) => (isReading(request) ? new Promise(() => {}) : undefined);
  const { server, user, fail, isConnected } = await interceptThatConnects({ hold });
  user.start("run", "deploy/reviews", "--unprivileged", "--", process.execPath, "-v");
  await until(() => server.requests.some(isReading));
  await fail();
  expect(isConnected()).toBe(true);
});
