// What must hold during any intercept, with no fault at all.
import { expect, onTestFinished, test } from "vitest";
import { SIDECAR_LINK_PORT } from "../../../src/shared/resources/router/containers.ts";
import { keyed } from "../../cluster/support/expectations.ts";
import { POD_PORTS } from "../../cluster/support/peer/ports.ts";
import { Load } from "./support/load.ts";
import { COUNTS_PORT } from "./support/program/application.ts";
import { asProgram } from "./support/program.ts";
import { EVENTUALLY, KEY, type Shop } from "./support/shop.ts";
import { ensureIntercepted, figuresOf, teamsObjects } from "./support/suite.ts";

const ROUNDS = 20;

/** Scrapes each endpoint of the Service, as Prometheus does, and requires that only that endpoint's pod responds. */
async function expectOnePodAtEachEndpoint(shop: Shop, headers: Record<string, string>) {
  const { items } = await shop.namespace.get("endpointslices", "--selector", "kubernetes.io/service-name=products");
  const endpoints = items.flatMap((slice) => slice.endpoints);
  const pods = await shop.pods();
  expect(endpoints.map(({ targetRef }) => targetRef.name).sort()).toEqual(pods.map(({ name }) => name).sort());
  for (const { addresses, targetRef } of endpoints) {
    const endpoint = { ...pods[0].http, address: addresses[0] };
    expect(await shop.responders([endpoint], headers)).toEqual([targetRef.name]);
  }
}

export function guarantees(shop: Shop) {
  test(`${ROUNDS} rounds of intercept and leave`, { timeout: 400_000 }, async ({ task }) => {
    const { recordTime, expectFailures } = figuresOf(task.name);
    await shop.connect();
    if ((await shop.laptop.status()).intercepts.length > 0) await shop.leave();
    const [before, pods] = await Promise.all([teamsObjects(shop), shop.pods()]);
    const atPods = pods.flatMap(({ http, grpc }) => [http, grpc]);
    const load = await Load.start(asProgram(await shop.newCaller()), shop.entrances());
    const durations: number[] = [];
    for (let round = 0; round < ROUNDS; round++) {
      const startedAt = Date.now();
      await shop.intercept();
      durations.push(Date.now() - startedAt);
      expect(await shop.responders(atPods, keyed(KEY))).toEqual(["laptop"]);
      // More requests at once than Traefik has idle connections make it open some that pass the routers.
      await shop.responders(Array(6).fill(shop.entrances()[2]));
      await shop.leave();
      expect(await shop.responders(atPods, keyed(KEY))).not.toContain("laptop");
    }
    expectFailures(await load.stop(), 0);
    const [first, ...later] = durations;
    recordTime("The first `intercept` takes", first);
    recordTime("A later one, at the median", later.sort((a, b) => a - b)[later.length >> 1]);
    expect(await teamsObjects(shop)).toEqual(before);
    for (const { name } of pods) expect((await shop.routerOf(name)).container).toBe("devtunnel-router-1");
  });

  test("A scraper hears one pod at each endpoint", async () => {
    await ensureIntercepted(shop);
    await expectOnePodAtEachEndpoint(shop, { "user-agent": "any-scraper/1" });
  });

  test("Probes and Prometheus reach the application even under --all", async () => {
    await ensureIntercepted(shop);
    const [before, pods] = await Promise.all([teamsObjects(shop), shop.pods()]);
    onTestFinished(async () => void (await shop.leave()));
    await shop.leave();
    await shop.intercept("--all");
    expect(await shop.responders(pods.map(({ http }) => http))).toEqual(["laptop"]);

    const seeProbes = async ({ address }) => {
      const probes = async () => (await shop.caller.request(`http://${address}:${COUNTS_PORT}/`))["kube-probe"];
      await expect.poll(probes, EVENTUALLY).toBeGreaterThanOrEqual((await probes()) + 3);
    };
    await Promise.all(pods.map(seeProbes));
    await expectOnePodAtEachEndpoint(shop, { "user-agent": "Prometheus/3.5.0" });
    expect(await shop.local.requestsByUserAgent()).not.toHaveProperty("kube-probe");
    expect(await teamsObjects(shop)).toEqual(before);
  });

  test("Another pod cannot pose as the agent", async () => {
    await ensureIntercepted(shop);
    for (const pod of await shop.pods()) {
      const ports = await (await shop.routerOf(pod.name)).listeningPorts();
      // The ports from here up are for links and for loading a router's code.
      const linkPorts = ports.filter((port) => port >= SIDECAR_LINK_PORT);
      expect(linkPorts).not.toEqual([]);
      expect(await shop.caller.canConnect(pod.address, POD_PORTS.http)).toBe(true);
      for (const port of linkPorts) expect(await shop.caller.canConnect(pod.address, port), `port ${port}`).toBe(false);
    }
  });

  test("Another pod cannot pose as a router", async () => {
    await ensureIntercepted(shop);
    const impostor = asProgram(await shop.newCaller());
    await impostor.listenAsRouter([0, 1, 2, 3].map((offset) => SIDECAR_LINK_PORT + offset));
    await shop.leave();
    await shop.intercept();
    expect(await impostor.connectionsAccepted(), "the agent does not link to it").toBe(0);

    const { address, process } = await shop.agent();
    const id = `products.${shop.namespace.name}:80`;
    const ports = await process.listeningPorts();
    const accepted = await Promise.all(ports.map((port) => impostor.speakAsRouter(address, port, id)));
    expect(accepted, `the agent's ports ${ports}`).toEqual(ports.map(() => false));
  });
}
