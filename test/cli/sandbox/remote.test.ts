import { describe, expect, test } from "vitest";
import { parseInterceptTargets } from "../../../src/cli/intercept/route-flags.ts";
import { interceptRequest, runningDaemon, sampleCluster } from "../../daemon/setup.ts";

async function setup() {
  const sample = await sampleCluster({ timing: { probeMs: 30_000 } });
  const { client, status, link } = await runningDaemon(sample);
  const intercept = (remote, service = "products") =>
    client.call("intercept", { ...interceptRequest(1, { service }), ports: parseInterceptTargets({ remote }) });
  return { ...sample, client, status, link, intercept };
}

describe.concurrent("intercept --remote", () => {
  test("sends the key's requests, and no others, to a Service or a pod", async ({ expect }) => {
    const shop = await setup();
    const { name } = shop.workloads.reviews.pods[0].metadata;
    for (const remote of ["reviews:80", `pod/${name}:8080`]) {
      await shop.intercept(remote);
      expect([await shop.answerTo("ana"), await shop.answerTo("bo")]).toEqual([
        expect.stringMatching(/^reviews/),
        expect.stringMatching(/^products/),
      ]);
      expect(await shop.status()).toMatchObject({ healthy: true, intercepts: [{ to: remote, listening: true }] });
    }
  });

  test("ends with its laptop", async ({ expect }) => {
    const shop = await setup();
    await shop.intercept("reviews:80");
    shop.link.cut();
    await expect.poll(() => shop.answerTo("ana")).toMatch(/^products/);
  });

  test("refuses what does not exist, and a loop, and warns of a closed port", async ({ expect }) => {
    const shop = await setup();
    await expect(shop.intercept("reviws:80")).rejects.toMatchObject({ hint: 'Did you mean "reviews"?' });
    await expect(shop.intercept("pod/gone:80")).rejects.toThrow('no pod "gone"');
    await expect(shop.intercept("products.shop:80")).rejects.toThrow("in a circle");
    expect(shop.isDiverted()).toBe(false);
    expect((await shop.intercept("reviews:81")).warnings).toEqual([expect.stringContaining("cannot reach")]);
    await shop.intercept("reviews:80");
    await expect(shop.intercept("products:80", "reviews")).rejects.toThrow("in a circle");
  });
});

test.each([
  [{ remote: "reviews" }, "not an address in the cluster"],
  [{ remote: "deploy/reviews:80" }, "not an address in the cluster"],
  [{ remote: "reviews:80", cleanup: true }, "needs --remote pod/NAME:PORT"],
  [{ remote: "reviews:80", port: ["80=:8000"] }, "cannot have a local address"],
])("the flags %j are refused", (flags, message) => {
  expect(() => parseInterceptTargets(flags)).toThrow(message);
});
