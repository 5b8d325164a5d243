import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { type Developer, OWN_HOSTS } from "./support/developer.ts";
import { podOf } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, PORT, service, statefulSet } from "./support/workloads.ts";

const namespace = new Namespace("outbound");
let ana: Developer;
let laptop: Peer;

const responder = async (host: string) => (await laptop.request(`http://${host}/`)).by;
const greeting = async (host: string) => (await laptop.openLines(`${host}:7000`)).greeting;
const publishedNames = async () => (await ana.hostsFile()).split(/\s+/);

beforeAll(async () => {
  await namespace.create(deployment("products", { ports: [PORT.http, PORT.grpc, PORT.lines] }), statefulSet("db"));
  ana = await namespace.developer("ana", { token: await namespace.tokenWithRole("admin") });
  await ana.connect();
  laptop = await ana.caller();
});
afterAll(() => namespace.close());

test.each(["products", "products.NS", "products.NS.svc", "products.NS.svc.cluster.local"])(
  "%s reaches the Service, on its named target port",
  async (name) => {
    expect(await responder(name.replace("NS", namespace.name))).toEqual(podOf("products"));
  },
);

test("any TCP protocol works: one where the server speaks first, WebSocket, and gRPC by HTTP CONNECT", async () => {
  const pod = await responder("products");
  const { id, greeting } = await laptop.openLines("products:7000");
  expect([greeting, await laptop.say(id, "hi")]).toEqual([`${pod} ready`, `${pod} hi`]);
  expect((await laptop.webSocket("ws://products/", {}, ["hi"])).responses).toEqual([`${pod} hi`]);
  expect(await laptop.grpcChat("products:9090", {}, ["hi"])).toMatchObject({ code: 0, responses: [`${pod} hi`] });
});

test("each pod of a StatefulSet is reached by its own name, also after scaling", async () => {
  const expectReached = (pod: string) =>
    expect.poll(() => greeting(`${pod}.db.${namespace.name}`), EVENTUALLY).toBe(`${pod} ready`);
  await Promise.all(["db-0", "db-1"].map(expectReached));
  await namespace.kubectl("scale", "statefulset/db", "--replicas", "3");
  await namespace.ready();
  await Promise.all(["db-0", "db-1", "db-2"].map(expectReached));
  await expect.poll(publishedNames, EVENTUALLY).toContain(`db-2.db.${namespace.name}`);
});

test("a Service that is made while connected is named and reached, until it is deleted", async () => {
  const host = `latecomer.${namespace.name}`;
  await namespace.apply(service("latecomer", { app: "products" }));
  await expect.poll(() => responder(host), EVENTUALLY).toEqual(podOf("products"));
  await expect.poll(publishedNames, EVENTUALLY).toContain(host);
  await namespace.kubectl("delete", "service/latecomer");
  await expect.poll(publishedNames, EVENTUALLY).not.toContain(host);
  await expect.poll(() => responder(host).catch(String), EVENTUALLY).toMatch("HostUnreachable");
});

test("an ExternalName Service leads where it points", async () => {
  const spec = { type: "ExternalName", externalName: `products.${namespace.name}.svc.cluster.local` };
  await namespace.apply({ apiVersion: "v1", kind: "Service", metadata: { name: "alias" }, spec });
  await expect.poll(() => responder(`alias.${namespace.name}`), EVENTUALLY).toEqual(podOf("products"));
});

test("after disconnect the hosts file is byte for byte as before, and the daemon and its proxy are gone", async () => {
  const { daemon } = await ana.status();
  expect(await publishedNames()).toContain("products");
  await ana.run("disconnect");
  expect(await ana.hostsFile()).toBe(OWN_HOSTS);
  await expect(responder("products")).rejects.toThrow("ECONNREFUSED");
  await vi.waitFor(() => expect(() => process.kill(daemon.pid, 0)).toThrow("ESRCH"), EVENTUALLY);
});
