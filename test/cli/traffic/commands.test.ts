import { readFileSync, writeFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { expect, test } from "vitest";
import { fetchFrom } from "../../../src/demo/sample-workload.ts";
import { isRunning, readProcessRecord } from "../../../src/shared/ipc/process-record.ts";
import { SERVICES } from "../../../src/shared/kube/objects.ts";
import { interceptRequest, runningDaemon, sampleCluster } from "../../daemon/setup.ts";
import { linesOf, server, tappedShop, tapRequest } from "../../daemon/traffic/setup.ts";
import { relay } from "../../relay/setup.ts";
import { localServer } from "../../support/loopback.ts";
import { needs } from "../../support/platform.ts";
import { until } from "../../support/until.ts";
import { newUser } from "../setup.ts";

async function connectedUser() {
  const sample = await sampleCluster({ timing: { probeMs: 30_000 } });
  const user = newUser();
  return { sample, user, ...(await runningDaemon(sample, user.stateDir)) };
}

/** Starts a command that stays in the foreground, and waits until it says so. */
async function foreground(user, ...args) {
  const started = user.start(...args);
  await until(() => started.stderr.includes("Ctrl-C") || started.child.exitCode !== null);
  expect(started.stderr).toContain("Ctrl-C");
  return started;
}

test("override runs until Ctrl-C, or detached until it is deleted", async () => {
  needs("signals");
  const { sample, user, summary } = await connectedUser();
  const port = String(await localServer());
  const flags = ["products", "--with", port, "--except-status", "404"];
  const { child, ended } = await foreground(user, "local", "override", ...flags);
  expect(await sample.answerTo(summary.key)).toBe("laptop");
  child.kill("SIGINT");
  expect(await ended).toMatchObject({ code: 0, stderr: expect.stringContaining("1 served locally, 0 passed on") });
  expect(sample.isDiverted()).toBe(false);

  const { id } = await user.json("override", ...flags, "--detach");
  expect(await sample.answerTo(summary.key)).toBe("laptop");
  const [listed, wrong] = await Promise.all([user.run("override", "list"), user.run("override", "delete", "product")]);
  expect(listed.stdout).toMatch(new RegExp(`override ${id} +products.shop:80 .* \\(you\\)`));
  expect(wrong).toMatchObject({ code: 1, stderr: expect.stringContaining('Did you mean "products"?') });
  expect((await user.run("override", "delete", id)).code).toBe(0);
  expect(sample.isDiverted()).toBe(false);
});

test("intercept --mirror leaves the response to the cluster, and status counts what it drops", async () => {
  const { sample, user } = await connectedUser();
  const port = await server("http1", (request) => request.socket.destroy());
  const { stdout } = await user.run("intercept", "products", "--mirror", "--all", "--to", String(port));
  expect(stdout).toContain(`Mirroring products.shop:80 → localhost:${port}`);
  expect(await sample.answerTo("nobody")).toMatch(/^products/);
  expect((await user.run("status")).stdout).toMatch(/mirror +products.shop:80 .* active +1, 1 dropped +--all/);
});

test("traffic record connects through a relay, and leaves no daemon, also when it is killed", async () => {
  needs("signals");
  const sample = await sampleCluster({ timing: { probeMs: 30_000 } });
  const gateway = await relay();
  await gateway.attach(sample.agent);
  const user = newUser({ TOKEN: gateway.issue("ana") });
  const config = join(user.home, "config.json");
  const profile = {
    type: "ControlPlaneProxy",
    url: gateway.url,
    cluster: "staging",
    namespace: "shop",
    tokenEnv: "TOKEN",
  };
  writeFileSync(config, JSON.stringify({ profiles: { shared: profile } }));
  const [folder, file] = [join(user.home, "out"), join(user.home, "short.jsons")];
  const record = async (signal, ...flags) => {
    const { child, ended } = await foreground(
      user,
      "traffic",
      "record",
      "products",
      "--all",
      "--config",
      config,
      ...flags,
    );
    const { pid } = readProcessRecord(user.stateDir);
    await sample.fetch("http://products/cart", { authorization: "s3cret" });
    child.kill(signal);
    await until(() => !isRunning(pid));
    expect(sample.isDiverted()).toBe(false);
    return ended;
  };

  const short = await record("SIGINT", "--short", "--to-file", file);
  expect(short).toMatchObject({ code: 0, stdout: expect.stringMatching(/200 .* GET http:\/\/products\/cart\n$/) });
  expect(linesOf(file)).toMatchObject([{ status: 200, response: { cut: "omitted" } }]);

  await record("SIGKILL", "--out-dir", folder, "--keep-credentials");
  const [{ id }] = linesOf(join(folder, "meta.jsons"));
  expect(readFileSync(join(folder, id, "request"), "utf8")).toContain("authorization: s3cret");
  expect((await user.run("traffic", "inspect")).stdout).toContain("/cart");
});

/** Adds a workload that calls `reviews`, and passes on no header. */
function addLeaky(sample, name, portName = "http") {
  const accept = (socket, pod) => {
    const forward = async (_, response) =>
      response.end((await fetchFrom(sample.networkOf(pod), "http://reviews/")).text);
    http.createServer(forward).emit("connection", socket);
  };
  return sample.addWorkload({ name, ports: [{ name: portName, port: 80, containerPort: 8080, accept }] });
}

test("trace names the Service that drops the key, and who responded", async () => {
  const { sample, user, client, summary } = await connectedUser();
  await addLeaky(sample, "leaky");
  await sample.addWorkload({ name: "edge", next: "leaky" });
  expect((await user.run("trace", "edge")).stderr).toContain("nothing to watch");
  await client.call("intercept", interceptRequest(await localServer(), { key: summary.key, service: "reviews" }));

  const dropped = await user.run("trace", "http://edge.shop/", "--through", "edge,leaky");
  expect(dropped.stdout).toMatch(/└ reviews.shop +missing +200 from its pods/);
  expect(dropped.stdout.match(/\S+ drops the key/g)).toEqual(["leaky.shop drops the key"]);
  expect([dropped.code, sample.isDiverted("edge"), sample.isDiverted("leaky")]).toEqual([1, false, false]);

  const whole = await user.run("trace", "frontend");
  expect(whole.stdout).toMatch(/reviews.shop \(called by products.shop\) +in .* 200 from the intercept of/);
  expect(whole.code).toBe(0);
});

test("trace reports what it cannot see, and does not fail on Services that others hold", async () => {
  const { sample, user, client, summary } = await connectedUser();
  await addLeaky(sample, "leaky");
  await addLeaky(sample, "db", "redis");
  await sample.addWorkload({ name: "gone" });
  const port = await localServer();
  for (const service of ["reviews", "gone"])
    await client.call("intercept", interceptRequest(port, { key: summary.key, service }));
  await client.call("tap", tapRequest("mirror", { service: "db", to: port, force: true }));
  await sample.cluster.delete(SERVICES, "shop", "gone");
  await until(async () =>
    (await client.call("list", {})).diversions.some(({ service, state }) => service === "gone" && state === "pending"),
  );

  const { stdout, stderr } = await user.run("trace", "leaky", "--through", "products", "--via", "istio");
  expect(stdout, stderr).toContain("whom else leaky.shop served was not seen");
  expect(stdout).toContain("Neither the key nor this trace's id was seen at products.shop.");
});

test("trace makes a gRPC call", async () => {
  const shop = await tappedShop();
  const user = newUser({ DEVTUNNEL_STATE_DIR: shop.stateDir });
  const traced = await user.json("trace", "app:9090/peer.Peer/Call", "--grpc", "-d", "fail", "--through", "app");
  expect(traced).toMatchObject({ grpcStatus: 5, hops: [{ service: "app.shop", hasKey: true, basis: "trace-id" }] });
});

test("wrong usage is refused before anything is connected", async () => {
  const user = newUser();
  const cases = [
    [["override", "products"], "--with"],
    [["override", "products", "--with", "1", "--except-status", "4o4"], "is not an HTTP status"],
    [["traffic", "record"], "Name a Service"],
    [["intercept", "products", "--mirror", "--remote", "a:1"], "--remote"],
    [["trace", "ftp://a/"], "not an HTTP URL"],
    [["trace", "a", "-H", "no value"], "NAME=VALUE"],
  ];
  for (const [args, text] of cases) {
    expect(await user.run(...args)).toMatchObject({ code: 2, stderr: expect.stringContaining(text) });
  }
});
