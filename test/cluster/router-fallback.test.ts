// When a Service's pods cannot get routers, the default falls back to the selector and says why. An explicit
// `--via pod` is refused for the same reason.
import { afterAll, afterEach, beforeAll, describe, expect, test } from "vitest";
import { refusingPort } from "../support/loopback.ts";
import { until } from "../support/until.ts";
import { expectRefusal, keyed, podOf } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import { attachedTo } from "./support/routers.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, service } from "./support/workloads.ts";

const sidecarHint = ({ name }: Namespace, app: string) => `devtunnel sidecar manifest deployment/${app} -n ${name}`;

/** Connects a developer, who installs the agent with the permissions of `token`, or else of the cluster's admin. */
async function openSession(namespace: Namespace, token = "") {
  const [ana, caller] = await Promise.all([namespace.developer("ana", { token }), namespace.caller()]);
  const [key, { http }] = await Promise.all([ana.connect(), ana.serve()]);
  const command = (name: string) => ["intercept", name, "--to", http, "--no-check-callers"];
  const responder = async (name: string, headers = {}) => (await caller.request(`http://${name}/`, { headers })).by;

  /** Intercepts, checks that keyed requests arrive by the strategy `via`, and leaves. Returns the warnings. */
  async function expectToWork(via: "pod" | "selector", name: string, ...flags: string[]): Promise<string[]> {
    const result = await ana.json(...command(name), ...flags);
    expect(result.via, result.warnings.join("\n")).toBe(via);
    expect(await responder(name, keyed(key))).toBe("ana");
    expect((await namespace.get(`service/${name}`)).spec.selector.app === "devtunnel-agent").toBe(via === "selector");
    await ana.run("leave");
    return result.warnings;
  }

  /** The command is refused with each of `mentions`, and changes nothing. */
  async function expectRefused(name: string, flags: string[], ...mentions: string[]) {
    const before = await namespace.snapshot();
    expectRefusal(await ana.attempt(...command(name), ...flags), 1, ...mentions);
    expect(await namespace.snapshot()).toEqual(before);
    expect((await ana.status()).intercepts).toEqual([]);
  }

  /** `--via pod` is refused, and the default takes the selector. Both say each of `mentions`. */
  async function expectFallback(name: string, ...mentions: string[]) {
    await expectRefused(name, ["--via", "pod"], ...mentions);
    const [notice] = await expectToWork("selector", name);
    for (const mention of ["--via selector", ...mentions]) expect(notice).toContain(mention);
  }

  return { ana, responder, expectToWork, expectRefused, expectFallback };
}

describe("in a namespace that enforces baseline", () => {
  const namespace = new Namespace("baseline", "baseline");
  beforeAll(() => namespace.create(deployment("products")));
  afterAll(() => namespace.close());

  test("the reason is Pod Security, and the hint is a sidecar", async () => {
    const { expectFallback } = await openSession(namespace);
    await expectFallback("products", 'violates PodSecurity "baseline', sidecarHint(namespace, "products"));
    expect(await attachedTo(namespace, "products")).toEqual([[]]);
  });
});

// The tests build on each other.
describe("in a namespace that admits routers", () => {
  const namespace = new Namespace("fallback", "privileged");
  let session: Awaited<ReturnType<typeof openSession>>;

  beforeAll(async () => {
    const [limited, meshed, onNode] = ["limited", "meshed", "on-node"].map((name) => deployment(name));
    limited[0].spec.template.spec.containers[0].resources = { limits: { memory: "128Mi" } };
    meshed[0].spec.template.metadata.annotations = { "ambient.istio.io/redirection": "enabled" };
    // This pod must listen on none of the node's ports.
    const { spec } = onNode[0].spec.template;
    Object.assign(spec, { hostNetwork: true, terminationGracePeriodSeconds: 0 });
    Object.assign(spec.containers[0], { command: ["sleep", "86400"], ports: undefined, readinessProbe: undefined });
    await namespace.create(
      ...[deployment("products"), deployment("unpulled"), deployment("stopped", { replicas: 0 })],
      ...[limited, meshed, onNode[0]],
      service("headless", { app: "products", spec: { clusterIP: "None" } }),
      deployment("public"),
      service("local", { app: "public", spec: { type: "NodePort", externalTrafficPolicy: "Local" } }),
    );
    await namespace.apply(onNode[1]);
    session = await openSession(namespace, await namespace.tokenWithRole("admin"));
  }, 300_000);
  afterEach(() => session.ana.run("leave"));
  afterAll(() => namespace.close());

  test("an agent that a namespace's admin installed may not attach", async () => {
    const hints = ["devtunnel agent install", sidecarHint(namespace, "products")];
    await session.expectFallback("products", "may not attach routers", ...hints);
  });

  test("a headless Service has no fallback, and the refusal gives both reasons", async () => {
    await session.expectRefused("headless", [], "is headless", "may not attach routers", "devtunnel agent install");
  });

  test("once the cluster's admin has followed that hint, the same developer gets routers", async () => {
    await (await namespace.developer("root")).run("agent", "install");
    await namespace.waitForAgentPermission(true, "patch", "pods", "--subresource=ephemeralcontainers");
    expect(await session.expectToWork("pod", "products")).toEqual([]);
  });

  test("a pod with a tight memory limit gets a router only with --force", async () => {
    await session.expectFallback("limited", "memory limit of 128Mi", "--force", sidecarHint(namespace, "limited"));
    expect(await attachedTo(namespace, "limited")).toEqual([[]]);
    await session.expectToWork("pod", "limited", "--force");
  });

  test("a Service with no ready pod can still be intercepted", async () => {
    await session.expectFallback("stopped", "no ready pod to put a router in");
  });

  test.each([
    ["a pod on the node's network", "on-node", ["on its node's network"]],
    ["a pod in a mesh", "meshed", ["in a mesh (Istio)"]],
    ["a Service that keeps its callers' addresses", "local", ["externalTrafficPolicy: Local", "--force"]],
    ["another Service on that one's pods", "public", ["local keeps its callers' addresses", "--force"]],
  ])("--via pod refuses %s", (_, name, mentions) => session.expectRefused(name, ["--via", "pod"], ...mentions));

  test("--via pod refuses a Service that is diverted by the selector", async () => {
    await session.ana.run("enable", "products", "--via", "selector", "--no-check-callers");
    await session.expectRefused("products", ["--via", "pod"], "already diverted by selector", "Leave out --via");
    await session.ana.run("disable", "products");
  });

  test("an image that cannot be pulled shows only after attaching, and leaves the pod serving", async () => {
    const { ana, responder, expectToWork, expectRefused } = session;
    const image = `localhost:${await refusingPort()}/nft`;
    const { pod } = (await ana.status()).agent;
    await ana.run("agent", "install", "--nft-image", image);
    await until(async () => (await ana.json("status")).agent.pod !== pod, EVENTUALLY);
    await namespace.ready();

    const mentions = [`cannot pull the image ${image}`, sidecarHint(namespace, "unpulled")];
    const [notice] = await expectToWork("selector", "unpulled");
    for (const mention of mentions) expect(notice).toContain(mention);
    await expectRefused("unpulled", ["--via", "pod"], ...mentions);
    expect(await responder("unpulled")).toEqual(podOf("unpulled"));
  });
});
