import { expect, test } from "vitest";
import { SERVICES } from "../../../src/shared/kube/objects.ts";
import { laptop, shop } from "../setup.ts";

test("a Service that cannot be intercepted is refused with the reason, and nothing changes", async () => {
  const cluster = await shop();
  const port = (name, port) => ({ name, port, containerPort: port });
  await cluster.addWorkload({ name: "kafka", headless: true });
  await cluster.addWorkload({ name: "db", ports: [port("postgres", 5432)] });
  await cluster.addWorkload({ name: "both", ports: [port("http", 8080), port("grpc", 9090)] });
  await cluster.patch({ spec: { sessionAffinity: "ClientIP" } }, "reviews");
  const before = await cluster.cluster.list(SERVICES, {});
  const ana = await laptop(cluster, "ana");

  for (const [request, message, hint] of [
    [{ service: "prodcts" }, /no Service "prodcts"/, /Did you mean "products"/],
    [{ port: "htp" }, /no port "htp"/, /--port http/],
    [{ service: "kafka" }, /headless/, /cluster IP/],
    [{ service: "db" }, /not look like plain HTTP/, /--all/],
    [{ service: "both" }, /8080 \(http\), 9090 \(grpc\)/, /--port/],
    [{ service: "reviews" }, /sessionAffinity/, /--force/],
    [{ namespace: "other" }, /no permissions in the namespace other/, /--namespaces shop,other/],
  ]) {
    await expect(ana.intercept(request)).rejects.toMatchObject({
      message: expect.stringMatching(message),
      hint: expect.stringMatching(hint),
    });
  }
  expect(await cluster.cluster.list(SERVICES, {})).toEqual(before);
  expect((await ana.intercept({ service: "reviews", force: true })).routes).toMatchObject([{ state: "active" }]);
});

test("a Service whose pods the agent cannot reach is refused, even with --force", async () => {
  const cluster = await shop();
  for (const pod of cluster.workloads.products.pods) cluster.networkOf(pod).close();
  const ana = await laptop(cluster, "ana");
  await expect(ana.intercept({ force: true })).rejects.toThrow(/cannot reach the pods of products/);
  expect(await cluster.managedRoles()).toEqual([]);
  expect((await ana.call("examine", { namespace: "shop" })).obstacles).toMatchObject([
    { service: "products", kind: "reach" },
  ]);
});

test("a warning names another Service that selects the same pods", async () => {
  const cluster = await shop();
  const spec = { selector: { app: "products" }, ports: [{ port: 81, targetPort: 8080 }] };
  await cluster.cluster.create(SERVICES, "shop", { metadata: { name: "products-internal" }, spec });
  expect((await (await laptop(cluster, "ana")).intercept()).warnings).toEqual([
    expect.stringMatching(/serve products-internal\./),
  ]);
});
