import { expect, test } from "vitest";
import { KubeError } from "../../../src/shared/kube/cluster.ts";
import { SERVICES } from "../../../src/shared/kube/objects.ts";
import { CONFIG_MAPS, namesOf, type Subject, service } from "./fixtures.ts";

async function statusOf(request: Promise<unknown>) {
  const error = await request.catch((error) => error);
  expect(error).toBeInstanceOf(KubeError);
  return error.status;
}

export function objectsContract(subject: () => Subject) {
  const create = (object: object) => subject().cluster.create(SERVICES, subject().namespace, object);
  const get = (name: string) => subject().cluster.get(SERVICES, subject().namespace, name);
  const patch = (name: string, change: object) => subject().cluster.patch(SERVICES, subject().namespace, name, change);
  const remove = (name: string) => subject().cluster.delete(SERVICES, subject().namespace, name);

  test("a new Service gets an identity, an address and defaults", async () => {
    const created = await create(service("defaults"));
    expect(created).toMatchObject({
      apiVersion: "v1",
      kind: "Service",
      metadata: {
        namespace: subject().namespace,
        uid: expect.stringMatching(/^[\da-f-]{36}$/),
        resourceVersion: expect.stringMatching(/./),
        creationTimestamp: expect.stringMatching(/:\d\dZ$/),
      },
      spec: {
        type: "ClusterIP",
        clusterIP: expect.stringMatching(/^[\d.]+$/),
        sessionAffinity: "None",
        ports: [{ port: 80, targetPort: 80, protocol: "TCP" }],
      },
    });
    expect(await get("defaults")).toEqual(created);
  });

  test("a missing object reads as undefined, deletes as false and cannot be patched", async () => {
    expect(await get("missing")).toBeUndefined();
    expect(await remove("missing")).toBe(false);
    expect(await statusOf(patch("missing", {}))).toBe(404);
  });

  test("a name is taken until its object is deleted, and the next holder has another uid", async () => {
    const first = await create(service("taken"));
    expect(await statusOf(create(service("taken")))).toBe(409);
    expect(await remove("taken")).toBe(true);
    expect((await create(service("taken"))).metadata.uid).not.toBe(first.metadata.uid);
  });

  test("generateName gives each object a name of its own", async () => {
    const generate = () => create(service("", {}, { name: undefined, generateName: "made-" }));
    const [a, b] = namesOf([await generate(), await generate()]);
    expect(a).toMatch(/^made-\w{5}$/);
    expect(b).not.toBe(a);
  });

  test("a patch merges maps, removes what is null and replaces lists", async () => {
    const before = await create(service("merged", { selector: { a: "1", b: "2", c: "3" } }));
    const after = await patch("merged", { spec: { selector: { a: "9", b: null }, ports: [{ port: 81 }] } });
    expect(after.spec).toEqual({
      ...before.spec,
      selector: { a: "9", c: "3" },
      ports: [{ port: 81, targetPort: 81, protocol: "TCP" }],
    });
    expect(after.metadata.uid).toBe(before.metadata.uid);
    expect(after.metadata.resourceVersion).not.toBe(before.metadata.resourceVersion);
  });

  test("a patch that changes nothing keeps the version", async () => {
    const { metadata } = await create(service("same", { selector: { a: "1" } }));
    const after = await patch("same", { spec: { selector: { a: "1" } } });
    expect(after.metadata.resourceVersion).toBe(metadata.resourceVersion);
  });

  test("of two patches from the same version, the second is refused", async () => {
    const { resourceVersion } = (await create(service("raced"))).metadata;
    await patch("raced", { metadata: { resourceVersion, labels: { by: "first" } } });
    expect(await statusOf(patch("raced", { metadata: { resourceVersion, labels: { by: "second" } } }))).toBe(409);
    expect((await get("raced"))?.metadata.labels).toEqual({ by: "first" });
  });

  test.each([
    ["a name of 64 characters", service("a".repeat(64))],
    ["a name with a dot", service("a.b")],
    ["a label of 64 characters", service("invalid", {}, { labels: { a: "b".repeat(64) } })],
    ["two unnamed ports", service("invalid", { ports: [{ port: 1 }, { port: 2 }] })],
    ["no port", service("invalid", { ports: [] })],
  ])("a Service with %s is invalid", async (_, object) => {
    expect(await statusOf(create(object))).toBe(422);
  });

  test("a Service's address and uid cannot change", async () => {
    await create(service("fixed"));
    expect(await statusOf(patch("fixed", { spec: { clusterIP: "None" } }))).toBe(422);
    expect(await statusOf(patch("fixed", { metadata: { uid: "another" } }))).toBe(422);
  });

  test("changing a returned object does not change the cluster", async () => {
    const created = await create(service("copied", { selector: { a: "1" } }));
    created.spec.selector.a = "2";
    expect((await get("copied"))?.spec.selector).toEqual({ a: "1" });
  });

  test("a list takes a value, several values or any value of a label, in one namespace or all", async () => {
    const { cluster, namespace } = subject();
    // The label key is unique to this run, because a real cluster has other namespaces.
    const key = namespace;
    for (const value of ["red", "green", "blue"]) {
      await cluster.create(CONFIG_MAPS, namespace, { metadata: { name: value, labels: { [key]: value } } });
    }
    await cluster.create(CONFIG_MAPS, namespace, { metadata: { name: "plain" } });
    const list = async (wanted, where = { namespace }) =>
      namesOf(await cluster.list(CONFIG_MAPS, { ...where, labels: { [key]: wanted } }));

    expect(await list("red")).toEqual(["red"]);
    expect(await list(["red", "blue"])).toEqual(["blue", "red"]);
    expect(await list([])).toEqual([]);
    expect(await list(true, {})).toEqual(["blue", "green", "red"]);
    expect(await list(true, { namespace: "default" })).toEqual([]);
  });

  test("a caller without permissions is told so beforehand, and refused", async () => {
    const { cluster, stranger, namespace } = subject();
    const access = { verb: "create", group: "", resource: "services", namespace };
    expect(await cluster.can(access)).toBe(true);
    expect(await stranger.can(access)).toBe(false);
    expect(await statusOf(stranger.create(SERVICES, namespace, service("forbidden")))).toBe(403);
    expect(await statusOf(stranger.watch(SERVICES, { namespace }, () => {}, new AbortController().signal))).toBe(403);
  });
}
