// Teammates, controllers and the cluster's own rules change or restrict things while devtunnel is at work.
// These namespaces admit no routers, so without --via the agent chooses between the selector and slices.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { until } from "../support/until.ts";
import { block } from "./support/block.ts";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR, expectRefusal, keyed, podOf } from "./support/expectations.ts";
import { kubectl } from "./support/kubectl.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { onLab } from "./support/settings.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { clientPod, deployment, service } from "./support/workloads.ts";

const DECLARED = { app: "products", tier: "backend" };
const home = new Namespace("shared");
const other = new Namespace("other");
let ana: Developer;
let caller: Peer;
let key: string;
let to: string[];

const intercept = (name: string, ...flags: string[]) => ["intercept", name, ...to, "--no-check-callers", ...flags];
const responder = async (host: string, headers = {}) => (await caller.request(`http://${host}/`, { headers })).by;
const selectorOf = async (name: string, namespace = home) => (await namespace.get(`service/${name}`)).spec.selector;
const arrives = (host: string) => until(async () => (await responder(host, keyed(key))) === "ana", EVENTUALLY);
const alias = (name: string, spec = {}) => service(name, { app: "products", spec });
const apply = (object: object, ...flags: string[]) =>
  kubectl(["--namespace", home.name, "apply", "--filename", "-", ...flags], JSON.stringify(object));

beforeAll(async () => {
  await Promise.all([home.create(deployment("products")), other.create(deployment("reviews"))]);
  [ana, caller] = await Promise.all([home.developer("ana"), home.caller()]);
  const profile = `{ namespaces: [${home.name}], agent: { namespace: ${home.name} } }`;
  await ana.write(".config/devtunnel/config.yaml", `profiles: { wide: ${profile} }`);
  await ana.run("agent", "install", "--namespaces", `${home.name},${other.name}`);
  key = await ana.connect();
  to = ["--to", (await ana.serve()).http];
});
afterAll(() => Promise.all([home.close(), other.close()]));

describe.concurrent("mid-intercept", () => {
  test.each([
    ["client-side", []],
    ["server-side", ["--server-side", "--field-manager", "deployer"]],
  ])("a %s apply succeeds, the intercept survives it, and an edit survives the restore", async (name, flags) => {
    await apply(alias(name), ...flags);
    await ana.run(...intercept(name, ...BY_SELECTOR));
    const next = alias(name, { ports: [...alias(name).spec.ports, { name: "tcp-lines", port: 7000 }] });
    await apply(next, ...flags);
    await until(async () => (await selectorOf(name)).app === "devtunnel-agent", EVENTUALLY);
    await arrives(name);

    await home.kubectl("annotate", `service/${name}`, "team=checkout");
    await ana.run("leave", name);
    const { metadata, spec } = await home.get(`service/${name}`);
    expect(spec).toMatchObject(next.spec);
    expect(spec.selector).toEqual(DECLARED);
    expect(metadata.annotations.team).toBe("checkout");
    await apply(alias(name), ...flags);
  });

  /** Does what Argo CD's self-heal does, each time that the selector differs from the declared one. */
  async function healUntil(name: string, done: () => Promise<unknown>) {
    await until(async () => {
      if ((await selectorOf(name)).app !== DECLARED.app) await apply(alias(name), "--field-manager", "self-heal");
      return done();
    }, EVENTUALLY);
  }

  test("a controller that keeps reverting the Service moves it to slices, which its applies leave alone", async () => {
    await apply(alias("healed"));
    await ana.run(...intercept("healed"));
    await healUntil("healed", async () => "devtunnel/diverted" in (await selectorOf("healed")));
    await apply(alias("healed"), "--field-manager", "self-heal");
    expect(await selectorOf("healed")).toHaveProperty(["devtunnel/diverted"]);
    await arrives("healed");
    await ana.run("leave", "healed");
    expect(await selectorOf("healed")).toEqual(DECLARED);
  });

  test("where slices cannot be used, it is restored and status says who keeps undoing it", async () => {
    await apply(alias("fought"));
    await ana.run(...intercept("fought", ...BY_SELECTOR));
    const route = async () => (await ana.status()).intercepts.find((each) => each.service === "fought");
    await healUntil("fought", async () => (await route()).state === "failed");
    expect((await route()).reason).toContain("self-heal keeps undoing");
    await until(async () => (await responder("fought", keyed(key))).startsWith("products-"), EVENTUALLY);
    await ana.run("leave", "fought");
  });
});

describe("diverting by slices", () => {
  test.each([
    ["when asked", home, "products", ["--via", "slices"]],
    ["in another namespace that the agent serves", other, "reviews", []],
  ])("%s routes by key, says what it costs, fails no request and leaves nothing", async (_, namespace, name, flags) => {
    const host = `${name}.${namespace.name}`;
    const before = await namespace.snapshot();
    await caller.startLoad(`http://${host}/`);
    const { via, warnings } = await ana.json(...intercept(host, ...flags));
    expect(via).toBe("slices");
    expect(warnings).toContainEqual(expect.stringContaining("kubectl port-forward"));
    expect([await responder(host, keyed(key)), await responder(host)]).toEqual(["ana", podOf(name)]);
    expect((await namespace.get(`service/${name}`)).spec).toMatchObject(before[`Service/${name}`].spec);

    await ana.run("leave", host);
    await expect.poll(() => namespace.snapshot(), EVENTUALLY).toEqual(before);
    expect((await caller.stopLoad()).failures).toEqual([]);
  });

  test("a namespace that the agent does not serve is refused, with a hint on how to add it", async () => {
    expectRefusal(await ana.attempt(...intercept("products.elsewhere")), 1, "no permissions", "--namespaces");
  });
});

describe("what would change for callers", () => {
  test("sessionAffinity, and a NetworkPolicy that guards only the pods, are refused unless the user insists", async () => {
    const guard = { apiVersion: "networking.k8s.io/v1", kind: "NetworkPolicy", metadata: { name: "guard" } };
    const spec = { podSelector: { matchLabels: { app: "reviews" } }, ingress: [{ from: [{ namespaceSelector: {} }] }] };
    await Promise.all([apply(alias("sticky", { sessionAffinity: "ClientIP" })), other.apply({ ...guard, spec })]);
    const insist = async (name, namespace, reason) => {
      const host = `${name}.${namespace.name}`;
      const before = await namespace.get(`service/${name}`);
      expectRefusal(await ana.attempt(...intercept(host)), 1, reason, "--force");
      expect(await namespace.get(`service/${name}`)).toEqual(before);
      await ana.run(...intercept(host, "--force"));
      await arrives(host);
    };
    await Promise.all([insist("sticky", home, "sessionAffinity"), insist("reviews", other, "guard guards its pods")]);
    await ana.run("leave");
  });

  test.runIf(onLab)("pods that the agent cannot reach are found before diverting, and by doctor", async () => {
    const addressOf = async (label) => (await home.get("pods", "--selector", label)).items[0].status.podIP;
    onTestFinished(await block(await addressOf("devtunnel/role=agent"), await addressOf("app=products")));
    const before = await home.get("service/products");
    const [outcome, doctor] = await Promise.all([
      ana.attempt(...intercept("products", "--force")),
      ana.attempt("doctor"),
    ]);
    expectRefusal(outcome, 1, "cannot reach the pods of products", "NetworkPolicies");
    expect(doctor.stdout).toMatch(/network-policy +The agent cannot reach the pods of products/);
    expect(await home.get("service/products")).toEqual(before);
  });
});

describe("an agent's pod that cannot start gives its reason", () => {
  const limit = (kind, spec) => ({ apiVersion: "v1", kind, metadata: { name: "limit" }, spec });
  test.concurrent.each([
    ["a quota", [limit("ResourceQuota", { hard: { pods: "1" } })], [], /quota leaves no room.*pods=1/],
    [
      "admission",
      [limit("LimitRange", { limits: [{ type: "Pod", min: { memory: "1Gi" } }] })],
      [],
      /refuses.*minimum memory/,
    ],
    ["an image", [], ["--image", "localhost:1/missing"], /cannot pull the image localhost:1\/missing/],
  ])("%s", async (_, objects, flags, reason) => {
    const namespace = new Namespace("stopped");
    try {
      await namespace.create();
      if (objects.length > 0) await namespace.apply(objects);
      // Until a new quota has counted what is in use, it refuses pods with another message.
      await until(
        async () => (await namespace.get("resourcequotas")).items.every(({ status }) => status.used),
        EVENTUALLY,
      );
      const ben = await namespace.developer("ben");
      expectRefusal(await ben.attempt("agent", "install", ...flags), 1, reason);
    } finally {
      await namespace.close();
    }
  });
});

/**
 * A name server for the domain corp.example, and no other. It returns the addresses that the cluster's own DNS gives.
 */
const CORP_DNS = `
  const server = dgram.createSocket("udp4").bind(5353);
  server.on("message", async (query, { port, address }) => {
    const labels = [];
    let end = 12;
    for (; query[end]; end += query[end] + 1) labels.push(query.toString("latin1", end + 1, end + 1 + query[end]));
    const local = /^([^.]+[.][^.]+[.]svc)[.]corp[.]example$/.exec(labels.join("."))?.[1];
    const found = local && (await dns.promises.lookup(local + ".cluster.local.", 4).catch(() => {}))?.address;
    const answer = found && query[end + 2] === 1 ? [192, 12, 0, 1, 0, 1, 0, 0, 0, 5, 0, 4, ...found.split(".").map(Number)] : [];
    const head = [query[0], query[1], 129, found ? 128 : 131, 0, 1, 0, answer.length ? 1 : 0, 0, 0, 0, 0];
    server.send(Buffer.from([...head, ...query.subarray(12, end + 5), ...answer]), port, address);
  });`;

test("a cluster domain other than cluster.local is learned from the agent", async () => {
  const pod = clientPod();
  pod.metadata = { name: "dns", labels: { app: "dns", tier: "backend" } };
  pod.spec.containers[0].command = ["node", "--eval", CORP_DNS];
  await home.apply(pod, service("dns", { ports: [{ port: 53, targetPort: 5353, protocol: "UDP" }] }));
  // What the kubelet of a cluster with that domain gives each pod.
  const dnsConfig = {
    nameservers: [(await home.get("service/dns")).spec.clusterIP],
    searches: [`${home.name}.svc.corp.example`, "svc.corp.example", "corp.example"],
    options: [{ name: "ndots", value: "5" }],
  };
  const patch = { spec: { template: { spec: { dnsPolicy: "None", dnsConfig } } } };
  await home.kubectl("patch", "deployment/devtunnel-agent", "--patch", JSON.stringify(patch));

  const hosts = () => readFile(join(ana.home, "hosts"), "utf8");
  await expect.poll(hosts, EVENTUALLY).toContain(`products.${home.name}.svc.corp.example`);
  expect(await hosts()).not.toContain("cluster.local");
  const laptop = await ana.caller();
  for (const host of [`products.${home.name}.svc.corp.example`, "products"]) {
    await expect.poll(async () => (await laptop.request(`http://${host}/`)).by, EVENTUALLY).toEqual(podOf("products"));
  }
});
