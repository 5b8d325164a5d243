// Injects every fault that the manual's page on reliability lists, in three environments at once.
import { afterAll, beforeAll, describe, test } from "vitest";
import { installOnLaptops } from "../cluster/support/laptop.ts";
import { onLab } from "../cluster/support/settings.ts";
import { agentFaults } from "./agent-faults.ts";
import { clusterFaults } from "./cluster-faults.ts";
import { laptopFaults } from "./laptop-faults.ts";
import { Environment, SET_UPS } from "./support/environment.ts";
import { faultsOn, inParallel } from "./support/suite.ts";
import { writeFaults } from "./write-faults.ts";

test.skipIf(onLab)("the faults", ({ skip }) => {
  skip("they need the lab, whose links, processes and API server can be broken");
});

describe.runIf(onLab)("under steady load", () => {
  let environments: Environment[] = [];

  beforeAll(async () => {
    await installOnLaptops();
    environments = SET_UPS.map((setUp) => new Environment(setUp));
    await inParallel(environments, (environment) => environment.open());
  });
  afterAll(() => inParallel(environments, (environment) => environment.close()));

  const fault = faultsOn(() => environments);
  laptopFaults(fault);
  agentFaults(fault);
  writeFaults(fault);
  clusterFaults(fault);
});
