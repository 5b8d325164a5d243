import { describe, test } from "vitest";
import { SECRETS } from "../../../../src/cli/sandbox/apply/resource-steps.ts";
import { DEPLOYMENTS } from "../../../../src/shared/kube/objects.ts";
import { forkObjectName } from "../../../../src/shared/protocol/sandbox/names.ts";
import { forkOf } from "../files.ts";
import { sandboxShop } from "../setup.ts";

const step = (name, more = {}) => ({ name, script: "true", ...more });
const database = {
  create: [step("make", { outputs: [{ name: "url", valueFromPath: "/tmp/url" }] }), step("seed")],
  delete: [step("dump"), step("drop")],
};
const env = [{ name: "URL", valueFrom: { resource: { name: "db", outputKey: "make.url" } } }];
const withDatabase = { resources: [{ name: "db", plugin: "database" }], forks: [forkOf("products", "fork", { env })] };
const ran = ({ steps }) => steps.map(({ step }) => step);

describe.concurrent("resources", () => {
  test("are made once before the forks, give them outputs, and are removed after them", async ({ expect }) => {
    const shop = await sandboxShop();
    await shop.plugin("database", database);
    const before = shop.objects();
    await shop.apply("pr", withDatabase);
    await shop.apply("pr", withDatabase);

    const fork = await shop.cluster.get(DEPLOYMENTS, "shop", forkObjectName("pr", "products"));
    const { name, key } = fork.spec.template.spec.containers[0].env.at(-1).valueFrom.secretKeyRef;
    expect(atob((await shop.cluster.get(SECRETS, "shop", name)).data[key])).toBe("from /tmp/url\n");
    await shop.remove("pr");
    expect(shop.steps).toEqual(
      ["create.make", "create.seed", "delete.dump", "delete.drop"].map((step) => ({ step, forks: 0 })),
    );
    expect(shop.objects()).toEqual(before);
  });

  test("delete steps run after a failed create, whose cause is shown", async ({ expect }) => {
    const shop = await sandboxShop();
    await shop.plugin("database", { ...database, create: [step("fails"), database.create[0]] });
    const before = shop.objects();
    await expect(shop.apply("pr", withDatabase)).rejects.toThrow(
      /create step fails of db failed: .*status 1: ERROR: no such server/,
    );
    expect(ran(shop)).toEqual(["create.fails", "delete.dump", "delete.drop"]);
    expect(shop.objects()).toEqual(before);
  });

  test("a create step that cannot start is reported without waiting for delete steps", async ({ expect }) => {
    const shop = await sandboxShop();
    await shop.plugin("database", { ...database, runner: { image: "missing" } });
    const before = shop.objects();
    await expect(shop.apply("pr", withDatabase)).rejects.toThrow("the image missing cannot be pulled");
    expect(shop.objects()).toEqual(before);
  });

  test("delete steps run on expiry, with no laptop", async ({ expect }) => {
    const shop = await sandboxShop();
    await shop.plugin("database", database);
    const before = shop.objects();
    await shop.apply("pr", { ...withDatabase, ttl: { duration: "3s", offsetFrom: "updatedAt" } });
    await shop.daemon.close();
    await expect.poll(shop.objects).toEqual(before);
    expect(ran(shop).slice(2)).toEqual(["delete.dump", "delete.drop"]);
  });

  test("a failed delete step keeps the sandbox listed until --force", async ({ expect }) => {
    const shop = await sandboxShop();
    await shop.plugin("database", { ...database, delete: [step("fails"), step("drop")] });
    const before = shop.objects();
    await shop.apply("pr", withDatabase);
    await expect(shop.remove("pr")).rejects.toThrow(/delete step fails of db failed: .*no such server/);
    expect((await shop.agent("get", { name: "pr" })).status.reason).toBe("DeleteFailed");
    expect(shop.isDiverted()).toBe(false);
    expect((await shop.remove("pr", true)).warnings).toEqual([expect.stringContaining("no such server")]);
    expect(ran(shop).at(-1)).toBe("delete.drop");
    expect(shop.objects()).toEqual(before);
  });

  test("one that is left out is removed, and one that changes is refused", async ({ expect }) => {
    const shop = await sandboxShop();
    await shop.plugin("database", database);
    await shop.apply("pr", withDatabase);
    const changed = { resources: [{ name: "db", plugin: "database", params: { size: "2" } }] };
    await expect(shop.apply("pr", changed)).rejects.toThrow(/spec.yaml:5: spec.resources\[0\] cannot change/);
    await shop.apply("pr", { forks: [forkOf("products")] });
    expect(ran(shop).slice(2)).toEqual(["delete.dump", "delete.drop"]);
    expect(await shop.cluster.list(SECRETS, {})).toEqual([]);
  });

  test("an unknown plugin, parameter, output or workload is named with its line before anything runs", async ({
    expect,
  }) => {
    const shop = await sandboxShop();
    const inputs = [{ name: "size", valueFromSandbox: true, as: { env: "SIZE" } }];
    await shop.plugin("sized", { create: [step("make", { inputs, outputs: [{ name: "uri", valueFromPath: "/u" }] })] });
    const resources = (plugin, params = {}) => [{ name: "db", plugin, params }];
    const cases = [
      [{ resources: resources("sizd") }, /:7: spec.resources\[0\].plugin is "sizd"/, "sized"],
      [{ resources: resources("sized", { sise: "1" }) }, /params.sise is no parameter/, "size"],
      [
        { ...withDatabase, resources: resources("sized", { size: "1" }) },
        /outputKey must name one output of db/,
        "make.uri",
      ],
      [{ forks: [forkOf("prodcts")] }, /:9: spec.forks\[0\].forkOf.name is "prodcts"/, "products"],
    ];
    for (const [spec, message, meant] of cases) {
      await expect(shop.apply("pr", spec)).rejects.toMatchObject({
        code: "usage",
        message: expect.stringMatching(message),
        hint: `Did you mean "${meant}"?`,
      });
    }
    expect(shop.steps).toEqual([]);
  });
});
