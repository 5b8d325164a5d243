import { expect, test } from "vitest";
import { ENDPOINT_SLICES, SERVICE_NAME_LABEL, SERVICES } from "../../../src/shared/kube/objects.ts";
import { CONFIG_MAPS, namesOf, ownedBy, type Subject, service } from "./fixtures.ts";

const MANAGED_BY = "endpointslice.kubernetes.io/managed-by";
const PATIENCE = { timeout: 60_000, interval: 100 };

export function controllersContract(subject: () => Subject) {
  const create = (resource, object: object) => subject().cluster.create(resource, subject().namespace, object);
  const slicesOf = (name: string) =>
    subject().cluster.list(ENDPOINT_SLICES, { namespace: subject().namespace, labels: { [SERVICE_NAME_LABEL]: name } });
  const endpointsOf = async (name: string) =>
    (await slicesOf(name)).flatMap(({ endpoints, ports }) =>
      endpoints.map(({ targetRef, conditions }) => ({ pod: targetRef?.name, port: ports[0]?.port, ...conditions })),
    );
  const selecting = (name: string, app: string) =>
    service(
      name,
      { selector: { app }, ports: [{ name: "http", port: 80, targetPort: "web" }] },
      { labels: { a: "b" } },
    );
  const READY = { ready: true, serving: true, terminating: false };

  test("a Service's slice lists its pods with the named port's number, and has its labels", async () => {
    await subject().runPod("listed", { app: "listed" });
    const { metadata } = await create(SERVICES, selecting("listed", "listed"));
    await expect.poll(() => endpointsOf("listed"), PATIENCE).toEqual([{ pod: "listed", port: 8080, ...READY }]);
    expect(await slicesOf("listed")).toMatchObject([
      {
        metadata: {
          labels: { a: "b", [MANAGED_BY]: "endpointslice-controller.k8s.io" },
          ownerReferences: [{ kind: "Service", uid: metadata.uid }],
        },
        addressType: "IPv4",
        ports: [{ name: "http", port: 8080, protocol: "TCP" }],
        endpoints: [{ targetRef: { kind: "Pod", namespace: subject().namespace } }],
      },
    ]);
  });

  test("slices follow a change of selector and target port, and go with their Service", async () => {
    const { cluster, namespace, runPod } = subject();
    await Promise.all([runPod("before", { app: "before" }), runPod("after", { app: "after" })]);
    await create(SERVICES, selecting("moved", "before"));
    await expect.poll(() => endpointsOf("moved"), PATIENCE).toMatchObject([{ pod: "before" }]);

    const spec = { selector: { app: "after" }, ports: [{ name: "http", port: 80, targetPort: 9000 }] };
    await cluster.patch(SERVICES, namespace, "moved", { spec });
    await expect.poll(() => endpointsOf("moved"), PATIENCE).toEqual([{ pod: "after", port: 9000, ...READY }]);

    await cluster.delete(SERVICES, namespace, "moved");
    await expect.poll(() => slicesOf("moved"), PATIENCE).toEqual([]);
  });

  test("a terminating pod still serves, but is not ready", async () => {
    await subject().runPod("leaving", { app: "leaving" });
    await create(SERVICES, selecting("leaving", "leaving"));
    await expect.poll(() => endpointsOf("leaving"), PATIENCE).toMatchObject([READY]);
    await subject().terminatePod("leaving");
    await expect
      .poll(() => endpointsOf("leaving"), PATIENCE)
      .toMatchObject([{ ready: false, serving: true, terminating: true }]);
  });

  test("a Service without pods gets an empty slice, and a slice that devtunnel manages is left alone", async () => {
    const { metadata } = await create(ENDPOINT_SLICES, {
      metadata: { name: "ours", labels: { [SERVICE_NAME_LABEL]: "empty", [MANAGED_BY]: "devtunnel" } },
      addressType: "IPv4",
    });
    await create(SERVICES, selecting("empty", "nothing"));
    await expect.poll(() => slicesOf("empty"), PATIENCE).toMatchObject([{ endpoints: [], ports: [] }, { metadata }]);
  });

  test("an object goes with its last owner, and takes its own dependents along", async () => {
    const { cluster, namespace } = subject();
    const labels = { family: "yes" };
    const add = (name: string, ...owners) =>
      create(CONFIG_MAPS, { metadata: { name, labels, ownerReferences: ownedBy(...owners) } });
    const family = async () => namesOf(await cluster.list(CONFIG_MAPS, { namespace, labels }));
    const [first, second] = [await add("first"), await add("second")];
    await add("grandchild", await add("child", first));
    await add("shared", first, second);

    await cluster.delete(CONFIG_MAPS, namespace, "first");
    await expect.poll(family, PATIENCE).toEqual(["second", "shared"]);
    await cluster.delete(CONFIG_MAPS, namespace, "second");
    await expect.poll(family, PATIENCE).toEqual([]);
  });
}
