import { once } from "node:events";
import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { ClusterNames } from "../../../src/daemon/names/names.ts";
import { dialledPort } from "../../../src/daemon/names/redirected-listeners.ts";
import { windows } from "../../../src/helper/windows.ts";
import { ORIGINAL, runningHelper } from "../../helper/running-helper.ts";
import { scratchFolder } from "../../support/folders.ts";
import { listen } from "../../support/loopback.ts";
import { needs } from "../../support/platform.ts";
import { until } from "../../support/until.ts";

const PORT = 18_081;
const DOMAIN = "cluster.local";
const service = (name, pods = []) => ({ name, namespace: "shop", ports: [PORT], pods });
const addressIn = (hosts, name) => hosts.match(new RegExp(`^(\\S+)\\t(.* )?${name}( |$)`, "m"))?.[1];

async function startNames(options = {}) {
  const stateDir = options.stateDir ?? scratchFolder();
  const hostsFile = join(stateDir, "hosts");
  writeFileSync(hostsFile, ORIGINAL);
  const accept = (socket, host, port) => socket.resume().end(`${host}:${port}`);
  const defaults = { stateDir, hostsFile, namespace: "shop", chosenNamespaces: [], accept, log() {}, checkEveryMs: 20 };
  const names = new ClusterNames({ helperAddress: undefined, ...defaults, ...options });
  onTestFinished(() => names.close());
  await names.start();
  const hosts = () => readFileSync(hostsFile, "utf8");
  return { names, stateDir, hostsFile, hosts, dial: (name) => text(connect(PORT, addressIn(hosts(), name))) };
}

test("without a root helper or a custom hosts file, nothing is published", async () => {
  const { names } = await startNames({ hostsFile: undefined });
  await names.update([service("web")], DOMAIN);
  expect(names.status()).toEqual({ count: 0, published: false, skipped: [] });
});

test("an unreachable root helper is reported in the status, and does not throw", async () => {
  const { names } = await startNames({ helperAddress: join(scratchFolder(), "none") });
  await names.update([service("web")], DOMAIN);
  expect(names.status()).toMatchObject({ published: false, problem: expect.stringContaining("Cannot reach") });
});

describe("where all of 127.0.0.0/8 is local", () => {
  beforeEach(() => needs("127.0.0.0/8"));

  test("each name reaches its own pod while the set is scaled, and closing restores the file", async () => {
    const { names, hosts, dial } = await startNames();
    await names.update([service("kafka", ["kafka-0", "kafka-1"])], DOMAIN);
    const removed = addressIn(hosts(), "kafka-1.kafka");
    await names.update([service("kafka", ["kafka-0", "kafka-2"])], DOMAIN);

    expect(await dial("kafka-0.kafka")).toBe(`kafka-0.kafka.shop.svc.cluster.local:${PORT}`);
    expect(await dial("kafka-2.kafka.shop")).toBe(`kafka-2.kafka.shop.svc.cluster.local:${PORT}`);
    await expect(text(connect(PORT, removed))).rejects.toThrow("ECONNREFUSED");
    expect(names.status()).toEqual({ count: 12, published: true, skipped: [] });
    await names.close();
    expect(hosts()).toBe(ORIGINAL);
  });

  test("a name has the same address on the next connection", async () => {
    const first = await startNames();
    await first.names.update([service("web")], DOMAIN);
    const address = addressIn(first.hosts(), "web");
    await first.names.close();
    const second = await startNames({ stateDir: first.stateDir });
    await second.names.update([service("api"), service("web")], DOMAIN);
    expect(second.hosts()).toContain(`${address}\tweb.shop.svc.cluster.local`);
  });

  test("the last of several concurrent updates is in effect by the time the first resolves", async () => {
    const { names, dial } = await startNames();
    const updates = ["a", "b", "c"].map((name) => names.update([service(name)], "other.test"));
    await updates[0];
    expect(await dial("c")).toBe(`c.shop.svc.other.test:${PORT}`);
  });

  test("a Service whose port is taken is reported and skipped until the port is free", async () => {
    const { names, hosts, dial } = await startNames();
    await names.update([service("web")], DOMAIN);
    const address = addressIn(hosts(), "web");
    await names.update([], DOMAIN);
    const otherServer = createServer();
    await once(otherServer.listen(PORT, address), "listening");
    await names.update([service("web")], DOMAIN);
    expect(names.status().skipped).toEqual([{ name: "web.shop", reason: `another program listens on port ${PORT}` }]);
    expect(hosts()).toBe(ORIGINAL);
    otherServer.close();
    await until(() => names.status().count === 4);
    expect(await dial("web")).toContain("web.shop");
  });

  test("the block returns after another tool rewrites the file, without the names that the tool added", async () => {
    const { names, hosts, hostsFile } = await startNames();
    await names.update([service("web")], DOMAIN);
    writeFileSync(hostsFile, "10.0.0.1 web\n");
    await until(() => addressIn(hosts(), "web.shop"));
    expect(names.status()).toMatchObject({ count: 3, skipped: [{ name: "web" }] });
  });

  test("a read-only hosts file is reported, and names are published once it is writable", async () => {
    const { names, hostsFile } = await startNames();
    chmodSync(hostsFile, 0o444);
    await names.update([service("web")], DOMAIN);
    expect(names.status()).toMatchObject({ published: false, problem: expect.stringContaining("read-only") });
    chmodSync(hostsFile, 0o644);
    await until(() => names.status().published);
    expect(names.status().problem).toBeUndefined();
  });

  test("the helper writes the names, and has removed them when close resolves", async () => {
    const helper = await runningHelper(windows);
    const { names } = await startNames({ helperAddress: helper.address, hostsFile: undefined });
    await names.update([service("web")], DOMAIN);
    expect(await text(connect(PORT, addressIn(helper.hosts(), "web")))).toContain("web.shop");
    await names.close();
    expect(helper.hosts()).toBe(ORIGINAL);
  });

  test("a custom hosts file is written directly, and never through the root helper", async () => {
    const helper = await runningHelper(windows);
    const { names, hosts } = await startNames({ helperAddress: helper.address });
    await names.update([service("web")], DOMAIN);
    expect([hosts().includes("web.shop"), helper.hosts()]).toEqual([true, ORIGINAL]);
  });

  test("the status reports that the helper has died", async () => {
    const helper = await runningHelper(windows);
    const { names } = await startNames({ helperAddress: helper.address, hostsFile: undefined });
    await names.update([service("web")], DOMAIN);
    helper.exit();
    await until(() => !names.status().published);
    expect(names.status().problem).toContain("The root helper has stopped");
  });
});

test("the port that a local socket dialled is found from its source", async () => {
  needs("/proc");
  const port = await listen(createServer(), { host: "127.77.0.3" });
  const client = connect(port, "127.77.0.3");
  await once(client, "connect");
  expect(await dialledPort(client.localPort, "127.77.0.3")).toBe(port);
  expect(await dialledPort(client.localPort, "127.77.0.4")).toBeUndefined();
  client.destroy();
});
