import { setTimeout as delay } from "node:timers/promises";
import { expect, onTestFinished } from "vitest";
import { keyed as withKey } from "../../cluster/support/expectations.ts";
import { kubectl } from "../../cluster/support/kubectl.ts";
import { lab } from "../../cluster/support/laptop.ts";
import { POD_PORTS } from "../../cluster/support/peer/ports.ts";
import { until } from "../../support/until.ts";
import { TRAEFIK } from "./support/chart.ts";
import { COUNTS_PORT } from "./support/program/application.ts";
import { EVENTUALLY, KEY, type Shop } from "./support/shop.ts";
import type { Fault, FaultContext } from "./support/suite.ts";

const OUTAGE_MS = 10_000;
const API_SERVER = { to: [{ ipBlock: { cidr: "192.168.77.1/32" } }], ports: [{ port: 6443 }] };
const APPLICATION_PORTS = [{ port: POD_PORTS.http }, { port: POD_PORTS.grpc }];
/** Selects the client pod, which has no labels. */
const CLIENT = { matchExpressions: ["app", "devtunnel/role"].map((key) => ({ key, operator: "DoesNotExist" })) };

function policy(name: string, type: "Ingress" | "Egress", podSelector: object, ...rules: object[]) {
  const spec = { podSelector, policyTypes: [type], [type.toLowerCase()]: rules };
  return { apiVersion: "networking.k8s.io/v1", kind: "NetworkPolicy", metadata: { name }, spec };
}

/** A policy leaves open connections alone, so this also kills the agent, which must then make all of its own anew. */
async function enforce(shop: Shop, ...policies: object[]) {
  const { namespace } = shop;
  onTestFinished(async () => {
    await lab("restore");
    await namespace.kubectl("delete", "networkpolicies", "--all");
  });
  const pods = await shop.pods();
  const reachable = () => Promise.all(pods.map(({ address }) => shop.caller.canConnect(address, COUNTS_PORT)));
  expect(await reachable()).toEqual([true, true]);
  await namespace.apply(policies);
  await lab("enforce", namespace.name);
  expect(await reachable(), "the policies are in force").toEqual([false, false]);
  await (await shop.agent()).process.signal("KILL");
}

async function expectInterceptWorks({ shop, load, keyed, expectFailures }: FaultContext) {
  await keyed.waitUntilTheyReach("laptop");
  await shop.leave();
  await shop.intercept();
  expect(await shop.responders(shop.entrances().slice(0, 2), withKey(KEY))).toEqual(["laptop"]);
  expectFailures(await load.stop(), 0);
}

export function policyFaults(fault: Fault) {
  fault("All ingress is denied, except the team's own", async (context) => {
    const from = [{ podSelector: CLIENT }, { ipBlock: { cidr: `${TRAEFIK.address}/32` } }];
    await enforce(
      context.shop,
      policy("deny", "Ingress", {}),
      policy("callers", "Ingress", { matchLabels: { app: "products" } }, { from, ports: APPLICATION_PORTS }),
    );
    await expectInterceptWorks(context);
    context.recordText("The intercept needs", "No policy");
  });

  fault("All egress is denied, except the team's own", async (context) => {
    const { shop, keyed, recordText } = context;
    await enforce(
      shop,
      policy("deny", "Egress", {}),
      policy("callers", "Egress", CLIENT, { ports: [...APPLICATION_PORTS, { port: TRAEFIK.port }] }),
    );
    // The agent is in this namespace, so it has lost the API server. The pods and their routers need no egress.
    await keyed.waitUntilTheyReach("pods");
    await shop.namespace.apply(policy("agent", "Egress", { matchLabels: { "devtunnel/role": "agent" } }, API_SERVER));
    await expectInterceptWorks(context);
    recordText("The intercept needs", "Egress from the agent to the API server");
  });
}

export function apiServerFaults(fault: Fault) {
  fault("The API server is down for ten seconds", async ({ shop, load, keyed, recordTime, expectFailures }) => {
    // The watches of kube-proxy and DNS back off, so both are restarted for the next test.
    onTestFinished(async () => {
      for (const step of ["stop", "start"]) {
        await Promise.all([lab(step, "kube-proxy"), lab(step, "kube-proxy", "node2"), lab(step, "dns")]);
      }
    });
    const stoppedAt = Date.now();
    await lab("stop", "kube-apiserver");
    try {
      recordTime("Keyed requests go to the pods", await keyed.waitUntilTheyReach("pods", stoppedAt), 10_000);
      await delay(stoppedAt + OUTAGE_MS - Date.now());
    } finally {
      await lab("start", "kube-apiserver");
      await until(() => kubectl(["get", "--raw", "/readyz"]), { what: "the API server", ...EVENTUALLY });
    }
    recordTime("Then the intercept is back", await keyed.waitUntilTheyReach("laptop"));
    await shop.waitForRouters();
    expectFailures(await load.stop(), 0);
  });
}
