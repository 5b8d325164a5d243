import { afterAll, beforeAll, expect, test } from "vitest";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { expectRefusal, keyed, STRATEGIES } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { apply, everything } from "./support/sandbox-files.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment } from "./support/workloads.ts";

const namespace = new Namespace("sandboxes", "privileged");
const workload = (name) => ({ kind: "Deployment", namespace: namespace.name, name });
let ci: Developer;
let ana: Developer;
let caller: Peer;

/** Adds its name to the response of the Service `NEXT`. */
const HOP = `
const { NAME, NEXT } = process.env;
require("http").createServer(async ({ headers: { baggage = "", "x-devtunnel-key": key } }, response) => {
  const headers = { baggage, connection: "close", ...(key && { "x-devtunnel-key": key }) };
  const next = NEXT && (await fetch("http://" + NEXT, { headers }).then((upstream) => upstream.json()).catch(() => ({ by: "failed" })));
  response.end(JSON.stringify({ by: next ? NAME + " " + next.by : NAME }));
}).listen(process.env.PORT);
process.on("SIGTERM", () => process.exit());`;

function hop(name, next = "") {
  const [workload, service] = deployment(name);
  const [container] = workload.spec.template.spec.containers;
  const env = Object.entries({ NAME: name, NEXT: next, PORT: String(container.ports[0].containerPort) });
  Object.assign(container, { command: ["node", "-e", HOP], env: env.map(([name, value]) => ({ name, value })) });
  return [workload, service];
}

const chain = async (key?) => (await caller.request("http://first/", { headers: key ? keyed(key) : {} })).by;
const forkOfSecond = (name) => ({ forkOf: workload("second"), customizations: { env: [{ name: "NAME", ...name }] } });

beforeAll(async () => {
  await namespace.create(hop("first", "second"), hop("second", "third"), hop("third"));
  const token = await namespace.tokenWithRole("admin");
  [ci, ana, caller] = await Promise.all([
    namespace.developer("ci", { token }),
    namespace.developer("ana", { token }),
    namespace.caller(),
  ]);
  // A namespace's admin cannot give the agent the permission to attach routers.
  await (await namespace.developer("root")).run("agent", "install");
}, 300_000);
afterAll(() => namespace.close());

test.each(STRATEGIES)(
  "via $via, a fork, a laptop and their group change their own hops, and leave nothing",
  async ({ via, flags }) => {
    await ana.connect();
    const [before, { http }] = await Promise.all([everything(namespace), ana.serve()]);
    const labels = { feature: "cart" };
    const [fork, local, group] = await Promise.all([
      apply(ci, "sandbox", { name: "pr", spec: { labels, forks: [forkOfSecond({ value: "fork" })] } }, ...flags),
      apply(
        ana,
        "sandbox",
        {
          name: "mine",
          spec: { labels, local: [{ from: workload("third"), mappings: [{ port: 80, toLocal: http }] }] },
        },
        ...flags,
      ),
      apply(ci, "routegroup", { name: "cart", spec: { match: { label: { key: "feature", value: "c*" } } } }),
    ]);
    expect([fork.status.ready, local.status.ready, (await ci.status()).connected]).toEqual([true, true, false]);
    expect((await ana.json("list")).diversions).toMatchObject([{ via }, { via }]);
    expect(await chain(fork.routingKey)).toBe("first fork third");
    expect(await chain(local.routingKey)).toBe("first second ana");
    expect(await chain(group.routingKey)).toBe("first fork ana");
    expect(new Set(await Promise.all(Array.from({ length: 10 }, () => chain())))).toEqual(
      new Set(["first second third"]),
    );

    const changed = await apply(
      ci,
      "sandbox",
      {
        name: "pr",
        spec: { labels, forks: [forkOfSecond({ value: "fork-2" })] },
      },
      ...flags,
    );
    expect([changed.routingKey, await chain(group.routingKey)]).toEqual([fork.routingKey, "first fork-2 ana"]);

    expect(await ana.json("disconnect", "--clean-local-sandboxes")).toMatchObject({ deletedSandboxes: ["mine"] });
    expect(await chain(group.routingKey)).toBe("first fork-2 third");
    await Promise.all([ci.run("sandbox", "delete", "pr"), ci.run("routegroup", "delete", "cart")]);
    expect(await everything(namespace)).toEqual(before);
  },
  400_000,
);

test("a fork that cannot start says why, and is removed", async () => {
  const before = await everything(namespace);
  const patch = {
    value: {
      spec: { template: { spec: { containers: [{ name: "peer", image: "absent:1", imagePullPolicy: "Never" }] } } },
    },
  };
  const file = await ci.write(
    "broken.json",
    JSON.stringify({ name: "broken", spec: { forks: [{ forkOf: workload("second"), customizations: { patch } }] } }),
  );
  const { code, stderr } = await ci.attempt("sandbox", "apply", "-f", file);
  expect([code, stderr]).toEqual([
    1,
    expect.stringContaining("Error: The fork second is not ready: the image absent:1 cannot be pulled"),
  ]);
  expectRefusal(await ci.attempt("sandbox", "get", "broken"), 1, 'There is no sandbox "broken"');
  expect(await everything(namespace)).toEqual(before);
});

test("a sandbox with a resource outlives the agent's pod, and on expiry leaves nothing behind", async () => {
  const create = [
    {
      name: "make",
      inputs: [{ name: "word", valueFromSandbox: true, as: { path: "/in/word" } }],
      outputs: [{ name: "name", valueFromPath: "/tmp/out" }],
      script: "cp /in/word /tmp/out",
    },
  ];
  const remove = [
    {
      name: "check",
      inputs: [{ name: "name", valueFromStep: { name: "make", output: "name" }, as: { env: "NAME" } }],
      script: 'test "$NAME" = made',
    },
  ];
  await apply(ci, "plugin", { name: "echo", spec: { runner: { image: "node:22-alpine" }, create, delete: remove } });
  const withoutPods = ({ others: _others, ...all }) =>
    Object.entries(all).filter(([name]) => !name.startsWith("Pod/devtunnel-agent"));
  const before = withoutPods(await everything(namespace));
  const spec = {
    resources: [{ name: "word", plugin: "echo", params: { word: "made" } }],
    forks: [forkOfSecond({ valueFrom: { resource: { name: "word", outputKey: "make.name" } } })],
  };
  const { routingKey } = await apply(ci, "sandbox", { name: "brief", spec });
  await namespace.kubectl("delete", "pod", "--selector", "devtunnel/role=agent");
  await expect.poll(() => chain(routingKey), EVENTUALLY).toBe("first made third");

  // The time to live must outlast the command that sets it.
  await apply(ci, "sandbox", { name: "brief", spec: { ...spec, ttl: { duration: "15s", offsetFrom: "updatedAt" } } });
  await expect.poll(async () => withoutPods(await everything(namespace)), EVENTUALLY).toEqual(before);
}, 400_000);

test("--remote sends keyed requests to a pod, and --cleanup deletes it on leaving", async () => {
  const { spec } = hop("loose")[0].spec.template;
  await namespace.apply({ apiVersion: "v1", kind: "Pod", metadata: { name: "loose" }, spec });
  await namespace.ready();
  const remote = `pod/loose:${spec.containers[0].ports[0].containerPort}`;
  const { key } = await ana.json(
    "intercept",
    "third",
    "--remote",
    remote,
    "--cleanup",
    "--unprivileged",
    "--no-check-callers",
  );
  expect([await chain(key), await chain()]).toEqual(["first second loose", "first second third"]);
  await ana.run("leave");
  await until(async () => (await namespace.kubectl("get", "pod", "loose", "--ignore-not-found")) === "", EVENTUALLY);
});

test("uninstalling the agent names the sandboxes that stay", async () => {
  await apply(ci, "sandbox", { name: "orphan", spec: {} });
  const { code, stderr } = await ci.attempt("agent", "uninstall");
  expect([code, stderr]).toEqual([0, expect.stringContaining("These sandboxes stay, and cannot expire: orphan.")]);
});
