import { agent, config, credentials } from "./access-checks.ts";
import type { Check } from "./check.ts";
import { clusterLeftovers, localLeftovers } from "./leftover-checks.ts";
import { localPorts, names } from "./local-checks.ts";
import { permissions } from "./rights-check.ts";
import { affinity, intercepts, mesh, networkPolicy, tunnel } from "./tunnel-checks.ts";

/** In the order of the report. A check comes after those that it needs. */
export const CHECKS: readonly Check[] = [
  config,
  credentials,
  permissions,
  agent,
  tunnel,
  intercepts,
  names,
  localPorts,
  localLeftovers,
  clusterLeftovers,
  networkPolicy,
  mesh,
  affinity,
];
