// Each mistake gets one clear message, with the nearest valid choice or the fix, and changes nothing.

import { afterAll, afterEach, beforeAll, describe, expect, test } from "vitest";
import { refusingPort } from "../support/loopback.ts";
import { type Developer, OWN_HOSTS } from "./support/developer.ts";
import { expectRefusal } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import { deployment, PORT, service } from "./support/workloads.ts";

const namespace = new Namespace("refusals");
const CONNECT = ["connect", "--unprivileged", "--yes"];
const TO = ["--to", "localhost:8000"];
let ana: Developer;
let viewer: Developer;
let before: Record<string, unknown>;

beforeAll(async () => {
  await namespace.create(
    deployment("products", { ports: [PORT.http, PORT.lines] }),
    service("db", { app: "products", ports: [PORT.lines], spec: { clusterIP: "None" } }),
  );
  ana = await namespace.developer("ana");
  viewer = await namespace.developer("vic", { token: await namespace.tokenWithRole("view") });
});
afterEach(async () => {
  expect(await namespace.snapshot()).toEqual(before);
});
afterAll(() => namespace.close());

describe("with no connection and no agent", () => {
  beforeAll(async () => {
    before = await namespace.snapshot();
  });
  afterEach(async () => {
    for (const developer of [ana, viewer]) expect(await developer.hostsFile()).toBe(OWN_HOSTS);
    expect(await Promise.all([ana.status(), viewer.status()])).toMatchObject([
      { connected: false },
      { connected: false },
    ]);
  });

  test("a misspelt profile", async () => {
    const config = await ana.write("profiles.yaml", "profiles:\n  staging: {}\n  production: {}\n");
    expectRefusal(await ana.attempt(...CONNECT, "--config", config, "--profile", "stagng"), 2, "stagng", '"staging"');
  });

  test("a misspelt config key", async () => {
    const config = await ana.write("typo.yaml", "profiles:\n  staging:\n    namespce: shop\n");
    expectRefusal(await ana.attempt(...CONNECT, "--config", config), 2, "typo.yaml:3", "namespce", '"namespace"');
  });

  test("a misspelt context", async () => {
    const context = (await namespace.kubeconfig())["current-context"];
    expectRefusal(await ana.attempt(...CONNECT, "--context", `${context}x`), 2, `${context}x`, `"${context}"`);
  });

  test("a misspelt namespace", async () => {
    const outcome = await ana.attempt(...CONNECT, "-n", `${namespace.name}x`);
    expectRefusal(outcome, 1, `${namespace.name}x`, `"${namespace.name}"`);
  });

  test("a misspelt Service, where intercept would have to connect first", async () => {
    expectRefusal(await ana.attempt("intercept", "prodcts", ...TO), 1, "prodcts", '"products"');
  });

  test("an unreachable cluster", async () => {
    const address = `127.0.0.1:${await refusingPort()}`;
    const kubeconfig = await namespace.kubeconfig();
    kubeconfig.clusters[0].cluster.server = `https://${address}`;
    const file = await ana.write("unreachable.json", JSON.stringify(kubeconfig));
    expectRefusal(await ana.attempt(...CONNECT, "--kubeconfig", file), 1, address, /refused/i, /VPN|kubectl|--context/);
  });

  test("a missing permission to reach an agent", async () => {
    expectRefusal(await viewer.attempt(...CONNECT), 1, "create pods/portforward", namespace.name);
  });

  test("a missing permission to install the agent", async () => {
    await namespace.kubectl("create", "role", "tunnel", "--verb", "get,create", "--resource", "pods/portforward");
    await namespace.kubectl(
      "create",
      "rolebinding",
      "tunnel",
      "--role",
      "tunnel",
      "--serviceaccount",
      `${namespace.name}:only-view`,
    );
    before = await namespace.snapshot();
    const missing = /may not create.*, and lack \d+ more permissions/;
    expectRefusal(await viewer.attempt(...CONNECT), 1, missing, namespace.name, "devtunnel agent install");
  });
});

describe("when connected", () => {
  beforeAll(async () => {
    await ana.connect();
    before = await namespace.snapshot();
  });
  afterEach(async () => {
    expect(await ana.status()).toMatchObject({ healthy: true, intercepts: [] });
  });

  test("a misspelt Service", async () => {
    expectRefusal(await ana.attempt("intercept", "prodcts", ...TO), 1, "prodcts", '"products"');
  });

  test("a misspelt port name", async () => {
    expectRefusal(await ana.attempt("intercept", "products", "--port", "htp", ...TO), 1, "htp", /\bhttp\b/);
  });

  test("a wrong port number, though another port is right", async () => {
    const outcome = await ana.attempt("intercept", "products", "--port", "80", "--port", "88", ...TO);
    expectRefusal(outcome, 1, "88", /\b80\b/);
  });

  test("a headless Service", async () => {
    expectRefusal(await ana.attempt("intercept", "db", "--all", ...TO), 1, "db", "headless");
  });

  test("a key with a space in it", async () => {
    expectRefusal(await ana.attempt("intercept", "products", "--key", "a b", ...TO), 2, "key", "63");
  });
});
