import { Duplex } from "node:stream";
import { expect, test } from "vitest";
import { assessDiversion, restoreAbandonedServices } from "../../../src/cli/doctor/abandoned-services.ts";
import type { SampleAgent } from "../../../src/demo/sample-agent.ts";
import { KubeError } from "../../../src/shared/kube/cluster.ts";
import { SERVICES } from "../../../src/shared/kube/objects.ts";
import { MADE_BY_LABEL } from "../../../src/shared/resources/intercept/managed-objects.ts";
import { laptop, PRODUCTS, shop } from "../../agent/setup.ts";
import { until } from "../../support/until.ts";

async function intercepted() {
  const sample = await shop();
  const declared = (await sample.service()).spec;
  await (await laptop(sample, "ana")).intercept();
  const cleanUp = (openTransport = sample.openTransport) =>
    restoreAbandonedServices({ cluster: sample.cluster, openTransport }, ["shop"]);
  return { ...sample, declared, diverted: (await sample.service()).spec, cleanUp };
}

test("a Service that a live agent serves is kept, and restored once that agent is gone", async () => {
  const { cleanUp, agent, who, service, declared, managedRoles } = await intercepted();
  expect(await cleanUp()).toMatchObject({ restored: [], kept: [{ reason: "The agent in shop serves it for ana." }] });
  expect(await who("ana")).toBe("ana");

  await agent.kill();
  expect(await cleanUp()).toMatchObject({ restored: [PRODUCTS], kept: [], failures: [] });
  expect((await service()).spec).toEqual(declared);
  await until(async () => (await managedRoles()).length === 0);
  expect(await cleanUp()).toEqual({ restored: [], kept: [], failures: [] });
});

test("an agent that cannot be asked keeps its Service, and that is a failure", async () => {
  const { cleanUp, service, diverted } = await intercepted();
  const refusal = new KubeError(403, "You may not.", { code: "missing-right" });
  expect(await cleanUp(() => Promise.reject(refusal))).toMatchObject({
    restored: [],
    failures: [{ message: expect.stringMatching(/Cannot tell .* products.shop. You may not/) }],
  });
  expect((await service()).spec).toEqual(diverted);
});

test("an agent that accepts tunnels but never responds cannot act, so its Service is restored", async () => {
  const { cleanUp } = await intercepted();
  const mute = async () => new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
  expect((await cleanUp(mute)).restored).toMatchObject([{ reason: expect.stringContaining("does not respond") }]);
});

test("an abandoned Service is restored at once, however long another agent takes to respond", async () => {
  const { cluster, openTransport, agent, patch, service, declared } = await intercepted();
  await agent.kill();
  await patch({ metadata: { labels: { [MADE_BY_LABEL]: "slow" } } }, "reviews");
  const slow = cluster.limitedTo(() => true);
  slow.list = async (kind, scope) => {
    if (scope.namespace === "slow") await expect.poll(async () => (await service()).spec).toEqual(declared);
    return cluster.list(kind, scope);
  };
  expect((await restoreAbandonedServices({ cluster: slow, openTransport }, ["shop"])).failures).toEqual([]);
});

test("a Service that is intercepted between its assessment and the write is assessed again, and kept", async () => {
  const { cluster, agent, addAgent, who } = await intercepted();
  await agent.kill();
  let successor: SampleAgent | undefined;
  const late = cluster.limitedTo(() => true);
  late.get = async (kind, ...rest) => {
    if (kind === SERVICES && !successor) {
      successor = await addAgent();
      await (await laptop(successor, "ben")).call("enable", PRODUCTS);
    }
    return cluster.get(kind, ...rest);
  };
  expect(
    await restoreAbandonedServices({ cluster: late, openTransport: () => successor.openTransport() }, ["shop"]),
  ).toMatchObject({
    restored: [],
    kept: [{ reason: "The agent in shop serves it; it is enabled." }],
  });
  expect(await who()).toBe("products");
});

test("a damaged record is reported, and the other Services are still restored", async () => {
  const { cleanUp, agent, patch } = await intercepted();
  await agent.kill();
  await patch({ metadata: { annotations: { "devtunnel/undo": "{" } } }, "reviews");
  expect(await cleanUp()).toMatchObject({
    restored: [PRODUCTS],
    failures: [{ message: expect.stringContaining("damaged") }],
  });
});

test.each([
  [[], true],
  [[{ state: "restoring", reason: "It may not patch." }], true],
  [[{ state: "restoring" }], false],
  [[{ state: "pending", reason: "The API server is away." }], false],
  [[{ state: "restoring", reason: "Conflict." }, { state: "active" }], false],
  [[{ state: "from-a-newer-agent" }], false],
])("where the agent's pods report %j, abandoned is %s", (reports, abandoned) => {
  const owningAgent = {
    state: "responding",
    routes: [],
    diversions: reports.map((each) => ({ ...PRODUCTS, ...each })),
  };
  expect(assessDiversion({ ...PRODUCTS, agent: "shop" }, owningAgent)).toMatchObject({ abandoned });
});
