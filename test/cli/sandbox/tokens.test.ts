import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { previewCalls } from "../../../src/shared/protocol/preview/calls.ts";
import { sandboxCalls } from "../../../src/shared/protocol/sandbox/calls.ts";
import { relay, tunnelTo } from "../../relay/setup.ts";
import { newUser } from "../setup.ts";
import { fileWith, forkOf, workload } from "./files.ts";
import { sandboxShop } from "./setup.ts";

const match = { label: { key: "team", value: "*" } };

async function behindRelay() {
  const shop = await sandboxShop({}, ["shop", "bank"]);
  const gateway = await relay();
  await gateway.attach(shop.firstAgent, { serves: ["shop", "bank"] });
  return { shop, gateway, token: gateway.issue("ana", { namespaces: "shop" }) };
}

test("a token sees and changes only the sandboxes and groups that lie within its namespaces", async () => {
  const { shop, gateway, token } = await behindRelay();
  await shop.plugin("vault", {
    runner: { image: "tools", namespace: "bank" },
    create: [{ name: "make", script: "true" }],
  });
  const labels = { team: "web" };
  await shop.apply("wide", {
    labels,
    virtual: [{ workload: workload("reviews") }],
    resources: [{ name: "vault", plugin: "vault" }],
  });
  await shop.apply("near", { labels });
  await shop.agent("applyGroup", { name: "wide", namespace: "bank", spec: { match } });
  const { call: send } = await tunnelTo(gateway, token);
  const call = sandboxCalls((envelope) => send("sandboxes", envelope));
  const before = shop.objects();

  expect([await call("list", {}), await call("listGroups", {})]).toMatchObject([[{ name: "near" }], []]);
  expect(await call("stored", { name: "wide" })).toEqual({});
  for (const method of ["get", "delete", "getGroup", "deleteGroup"]) {
    await expect(call(method, { name: "wide", force: true, wait: false })).rejects.toMatchObject({ code: "not-found" });
  }
  const draft = (namespace) => ({
    spec: { virtual: [{ workload: workload("x", namespace) }] },
    shapes: {},
    resources: [],
    namespaces: ["shop"],
    force: false,
  });
  const forbidden = [
    ["begin", { name: "new", lease: "1", draft: draft("bank"), forkLabels: {} }],
    ["begin", { name: "wide", lease: "1", draft: draft("shop"), forkLabels: {} }],
    ["commit", { name: "new", lease: "1", draft: draft("bank"), forksAreReady: false }],
    ["finish", { name: "wide", lease: "1", wait: false }],
    ["applyGroup", { name: "new", namespace: "bank", spec: { match } }],
    ["applyGroup", { name: "wide", namespace: "shop", spec: { match } }],
  ];
  for (const [method, params] of forbidden)
    await expect(call(method, params)).rejects.toMatchObject({ code: "forbidden" });
  expect(shop.objects()).toEqual(before);
  expect((await call("applyGroup", { name: "own", namespace: "shop", spec: { match } })).sandboxes).toEqual(["near"]);
});

test("a token's group reaches no sandbox beyond it, and a group that does is not the token's to change", async () => {
  const { shop, gateway, token } = await behindRelay();
  await shop.plugin("vault", {
    runner: { image: "tools", namespace: "bank" },
    create: [{ name: "make", script: "true" }],
  });
  const resources = [{ name: "vault", plugin: "vault" }];
  await shop.apply("wide", { labels: { team: "web" }, forks: [forkOf("products")], resources });
  const admins = await shop.agent("applyGroup", { name: "admins", namespace: "shop", spec: { match } });
  const { call: send } = await tunnelTo(gateway, token);
  const call = sandboxCalls((envelope) => send("sandboxes", envelope));

  const own = await call("applyGroup", { name: "own", namespace: "shop", spec: { match } });
  expect(await shop.chain(own.routingKey)).toEqual(["frontend", "products", "reviews"]);
  const refusal = { code: "forbidden", message: expect.not.stringContaining("bank") };
  for (const [method, name] of [
    ["applyGroup", "admins"],
    ["deleteGroup", "admins"],
    ["renew", "wide"],
  ]) {
    await expect(call(method, { name, lease: "1", namespace: "shop", spec: { match } })).rejects.toMatchObject(refusal);
  }
  expect(await shop.chain(admins.routingKey)).toEqual(["frontend", "products-fork", "reviews"]);
});

test("a token neither sees nor revokes the links of a sandbox or group that it cannot see", async () => {
  const { shop, gateway, token } = await behindRelay();
  await shop.plugin("vault", {
    runner: { image: "tools", namespace: "bank" },
    create: [{ name: "make", script: "true" }],
  });
  await shop.apply("wide", { resources: [{ name: "vault", plugin: "vault" }] });
  await shop.apply("near", {});
  await shop.agent("applyGroup", { name: "near", namespace: "bank", spec: { match } });
  const asAdmin = previewCalls((envelope) => shop.client.call("previews", envelope));
  const linkTo = async (type, name) => {
    const entry = { service: "frontend", namespace: "shop", defaultNamespace: "shop" };
    return (await asAdmin("create", { subject: { type, name }, ...entry })).links[0];
  };
  const near = await linkTo("sandbox", "near");
  const hidden = [await linkTo("sandbox", "wide"), await linkTo("routegroup", "near")];
  const { call: send } = await tunnelTo(gateway, token);
  const previews = previewCalls((envelope) => send("previews", envelope));

  expect((await previews("list", {})).links).toMatchObject([{ id: near.id }]);
  for (const { id, type, name } of hidden) {
    await expect(previews("revoke", { id })).rejects.toMatchObject({ code: "not-found" });
    expect((await previews("revoke", { subject: { type, name } })).links).toEqual([]);
  }
  expect((await asAdmin("list", {})).links).toHaveLength(3);
});

test("the commands work through a relay, with no kubeconfig", async () => {
  const { shop, gateway, token } = await behindRelay();
  await shop.apply("pr", { labels: { team: "web" }, forks: [forkOf("products")] });
  const user = newUser();
  const config = join(user.home, "config.json");
  writeFileSync(
    config,
    JSON.stringify({ profiles: { shared: { type: "ControlPlaneProxy", url: gateway.url, token, namespace: "shop" } } }),
  );

  const [group, fork] = await Promise.all([
    user.json("--config", config, "routegroup", "apply", "-f", fileWith({ name: "web", spec: { match } })),
    user.run(
      "--config",
      config,
      "sandbox",
      "apply",
      "-f",
      fileWith({ name: "other", spec: { forks: [forkOf("reviews")] } }),
    ),
  ]);
  expect(await shop.chain(group.routingKey)).toEqual(["frontend", "products-fork", "reviews"]);
  expect(fork).toMatchObject({ code: 1, stderr: expect.stringContaining("this profile has none") });
  expect(await user.json("--config", config, "sandbox", "delete", "pr")).toMatchObject({ deleted: true });
  expect(shop.isDiverted()).toBe(false);
});
