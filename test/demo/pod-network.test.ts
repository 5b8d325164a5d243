import { once } from "node:events";
import { text } from "node:stream/consumers";
import { afterEach, beforeEach, expect, test } from "vitest";
import { MemoryCluster } from "../../src/demo/kubernetes/memory-cluster.ts";
import { SampleNode } from "../../src/demo/kubernetes/node.ts";
import type { PodNetwork } from "../../src/demo/kubernetes/pod-network.ts";
import { startWorkload } from "../../src/demo/sample-workload.ts";
import { PODS, SERVICES } from "../../src/shared/kube/objects.ts";

const namespace = "shop";
let cluster: MemoryCluster;
let node: SampleNode;
let client: PodNetwork;

beforeEach(async () => {
  cluster = new MemoryCluster();
  node = new SampleNode(cluster);
  client = node.networkOf(await node.addPod({ name: "client", namespace, labels: {} }));
});
afterEach(() => node.close());

const sayName = (socket, pod) => socket.end(pod.metadata.name);
const start = (plan = {}, accept = sayName) =>
  startWorkload(cluster, node, {
    name: "db",
    namespace,
    ports: [{ name: "sql", port: 5432, containerPort: 15432, accept }],
    ...plan,
  });

async function whoResponds(host = "db", port = 5432) {
  const responses = await Promise.all(Array.from({ length: 40 }, async () => text(await client.dial(host, port))));
  return [...new Set(responses)].sort();
}

test("a Service's address leads to its ready pods, else to those that terminate, else nowhere", async () => {
  const { pods } = await start({ replicas: 2 });
  const [first, second] = pods.map(({ metadata }) => metadata.name);
  expect(await whoResponds()).toEqual([first, second].sort());

  await node.terminate(pods[0], async () => {
    expect(await whoResponds()).toEqual([second]);
    await node.setReady(pods[1], false);
    expect(await whoResponds()).toEqual([first]);
  });
  await expect(client.dial("db", 5432)).rejects.toMatchObject({ code: "ECONNREFUSED" });
});

test("a port that nothing serves is refused, and so is every address outside the cluster", async () => {
  await start();
  for (const host of ["db", client.address, "127.0.0.1"]) {
    await expect(client.dial(host, 15432)).rejects.toMatchObject({ code: "ECONNREFUSED" });
  }
});

test("a Service has its four names, an alias follows it, and no other name exists", async () => {
  const { service } = await start();
  await start({ name: "far", namespace: "other" });
  const spec = { type: "ExternalName", externalName: "db.shop.svc.cluster.local" };
  await cluster.create(SERVICES, namespace, { metadata: { name: "alias" }, spec });

  for (const name of ["db", "DB.shop", "db.shop.svc", "db.shop.svc.cluster.local.", "alias"]) {
    expect(await client.resolve(name)).toEqual([service.spec.clusterIP]);
  }
  expect(await client.resolve("far.other")).toHaveLength(1);
  for (const name of ["far", "db.", "x.db.shop", "localhost", "example.com", ""]) {
    await expect(client.resolve(name)).rejects.toMatchObject({ code: "ENOTFOUND" });
  }
});

test("each pod of a headless Service has a name of its own", async () => {
  await start({ replicas: 2, headless: true });
  expect(await client.resolve("db")).toHaveLength(2);
  expect(await whoResponds("db-1.db.shop", 15432)).toEqual(["db-1"]);
});

test("a server sees the caller's pod address, and may respond after the caller's half-close", async () => {
  await start({}, (socket) => socket.resume().on("end", () => socket.end(socket.remoteAddress)));
  expect(await text((await client.dial("db", 5432)).end("question"))).toBe(client.address);
});

test("a port has one holder in a pod, until it is closed", async () => {
  for (const hold of [() => client.listen(80, () => {}), () => client.relayUdp(80)]) {
    const listener = await hold();
    await expect(hold()).rejects.toMatchObject({ code: "EADDRINUSE" });
    listener.close();
    await hold();
  }
});

test("deleting a pod ends its connections", async () => {
  const { pods } = await start({}, (socket) => socket.write("hello"));
  const socket = await client.dial("db", 5432);
  await once(socket, "data");
  const ended = once(socket, "end");
  await cluster.delete(PODS, namespace, pods[0].metadata.name);
  await ended;
  expect(socket.readableEnded).toBe(true);
});
