// Injects faults while routers in the pods take a Service's requests, on two nodes and behind Traefik.
import { afterAll, beforeAll, describe, test } from "vitest";
import { onLab } from "../cluster/support/settings.ts";
import { agentFaults } from "./pod-routing/agent-faults.ts";
import { apiServerFaults, policyFaults } from "./pod-routing/cluster-faults.ts";
import { deploymentFaults } from "./pod-routing/deployment-faults.ts";
import { guarantees } from "./pod-routing/guarantees.ts";
import { laptopFaults } from "./pod-routing/laptop-faults.ts";
import { routerFaults } from "./pod-routing/router-faults.ts";
import { Shop } from "./pod-routing/support/shop.ts";
import { faultsOn } from "./pod-routing/support/suite.ts";

test.skipIf(onLab)("the faults of pod routing", ({ skip }) => {
  skip("they need the lab, whose nodes, processes and API server can be broken");
});

describe.runIf(onLab)("with routers in the pods", () => {
  const shop = new Shop();
  beforeAll(() => shop.open());
  afterAll(() => shop.close());

  const fault = faultsOn(shop);
  describe("guarantees", () => guarantees(shop));
  describe("deployments", () => deploymentFaults(fault));
  describe("routers", () => routerFaults(fault));
  describe("policies", () => policyFaults(fault));
  describe("agent", () => agentFaults(shop, fault));
  describe("laptop", () => laptopFaults(fault));
  // This comes last, because the cluster's own watches are slow to return after it.
  describe("API server", () => apiServerFaults(fault));
});
