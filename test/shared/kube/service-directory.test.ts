import { expect, test } from "vitest";
import { ROLE_LABEL } from "../../../src/shared/kube/agent-constants.ts";
import { watchServices } from "../../../src/shared/kube/service-directory.ts";
import { until } from "../../support/until.ts";
import { apiServer, clientOf, forbidden, listOf, sendEvent, service } from "./api-server.ts";

const kafka = service("kafka", {
  clusterIP: "None",
  selector: { app: "kafka" },
  ports: [
    { name: "client", port: 1, targetPort: "broker" },
    { name: "admin", port: 2, targetPort: 9999 },
  ],
});

const slice = (...hostnames) => ({
  metadata: { name: "kafka-x", namespace: "shop", labels: { "kubernetes.io/service-name": "kafka" } },
  addressType: "IPv4",
  ports: [{ name: "client", port: 9092 }],
  endpoints: hostnames.map((hostname) => ({ hostname, addresses: ["10.0.0.1"] })),
});

const pod = (hostname, subdomain = "kafka") => ({
  metadata: { name: hostname, namespace: "shop", labels: { app: "kafka" } },
  spec: { hostname, subdomain, containers: [{ name: "main", ports: [{ name: "broker", containerPort: 9092 }] }] },
  status: { podIP: "10.0.0.1" },
});

async function directory(objects, { may = () => true, namespaces } = {}) {
  const watches = {};
  const api = await apiServer(({ path, query }, response) => {
    const [, namespace, plural] = /(?:namespaces\/([^/]+)\/)?(\w+)$/.exec(path);
    if (!may(plural, namespace)) return forbidden("list", plural, namespace);
    const items = (objects[plural] ?? []).filter(({ metadata }) => !namespace || metadata.namespace === namespace);
    if (!query.has("watch")) return listOf(items);
    watches[plural] = response;
    response.flushHeaders();
  });
  const lists = [];
  const onChange = (entries) => lists.push(entries);
  const handle = await watchServices(
    clientOf(api.target),
    { namespace: "shop", namespaces },
    onChange,
    new AbortController().signal,
  );
  const send = async (plural, type, object) => sendEvent(await until(() => watches[plural]), type, object);
  const names = () => lists.at(-1).map(({ name, namespace }) => `${name}.${namespace}`);
  return { lists, send, names, handle, requests: api.requests };
}

const services = [service("web"), service("postgres", { namespace: "db" })];

test("lists TCP ports in every namespace, and leaves out our own Services", async () => {
  const dns = service("dns", { ports: [{ port: 54, protocol: "UDP" }, { port: 9153 }, { port: 53 }] });
  const { lists } = await directory({
    services: [dns, services[1], service("x", { labels: { [ROLE_LABEL]: "origin" } })],
  });
  expect(lists).toEqual([
    [
      { name: "postgres", namespace: "db", ports: [80], pods: [] },
      { name: "dns", namespace: "shop", ports: [53, 9153], pods: [] },
    ],
  ]);
});

test("keeps to the chosen namespaces, and names one that is forbidden", async () => {
  const { names, handle } = await directory(
    { services },
    { namespaces: ["db", "hr"], may: (_, namespace) => namespace !== "hr" },
  );
  expect(names()).toEqual(["postgres.db"]);
  expect(handle.problem()).toBe('User "ana" may not list services in namespace "hr".');
});

test("works with permissions in one namespace only", async () => {
  const { names, handle, requests } = await directory({ services }, { may: (_, namespace) => namespace === "shop" });
  expect([names(), handle.problem()]).toEqual([["web.shop"], undefined]);
  expect(requests.filter(({ path }) => path.endsWith("/pods"))).toEqual([]);
});

test("has no names, and says why, without any permission", async () => {
  const { lists, handle } = await directory({ services }, { may: () => false });
  expect([lists, handle.problem()]).toEqual([[[]], 'User "ana" may not list services in namespace "shop".']);
});

test("follows a headless Service's pods by its slices", async () => {
  const { lists, send } = await directory({ services: [kafka], endpointslices: [slice("kafka-0", undefined)] });
  expect(lists).toEqual([[{ name: "kafka", namespace: "shop", ports: [9092, 9999], pods: ["kafka-0"] }]]);
  await send("endpointslices", "MODIFIED", slice("kafka-1", "kafka-0"));
  expect((await until(() => lists[1]))[0].pods).toEqual(["kafka-0", "kafka-1"]);
});

test("turns to pods where slices are forbidden, once a headless Service appears", async () => {
  const pods = [pod("kafka-0"), pod("stray", "other")];
  const { lists, send } = await directory({ pods }, { may: (plural) => plural !== "endpointslices" });
  await send("services", "ADDED", kafka);
  await until(() => lists.at(-1)[0]?.pods.length);
  expect(lists.at(-1)).toEqual([{ name: "kafka", namespace: "shop", ports: [9092, 9999], pods: ["kafka-0"] }]);
});

test("among 2,000 Services, says nothing of edits that change no name or port", async () => {
  const many = Array.from({ length: 2000 }, (_, index) => service(`s${index}`));
  const { lists, send } = await directory({ services: many });
  for (const { metadata } of many) await send("services", "MODIFIED", service(metadata.name, { labels: { a: "b" } }));
  await send("services", "DELETED", many[0]);
  await until(() => lists[1]);
  expect(lists.map(({ length }) => length)).toEqual([2000, 1999]);
});
