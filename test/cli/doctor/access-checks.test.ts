import { expect, test } from "vitest";
import { ensureAgent } from "../../../src/cli/connect/ensure-agent.ts";
import { permissions } from "../../../src/cli/doctor/access-checks.ts";
import { KubeError } from "../../../src/shared/kube/cluster.ts";
import { agentRules, OPTIONAL_RULES, permissionsOf } from "../../../src/shared/resources/install/permissions.ts";
import { documentedRole } from "../../cluster/support/documented-roles.ts";
import { clusterWithRollouts } from "../../shared/resources/install/setup.ts";

const MISSING = 'you may not create pods/portforward in namespace "shop".';
const PAST_THE_CHECK = new KubeError(403, "The install began.");

test.each([
  [["create", "get"], "ok", "You have the permissions", PAST_THE_CHECK.message],
  [["create"], "ok", "You have the permissions", PAST_THE_CHECK.message],
  [["get"], "warning", `on Kubernetes 1.35 and later: ${MISSING}`, PAST_THE_CHECK.message],
  [[], "failed", `Cannot reach the agent: ${MISSING}`, `Cannot connect: ${MISSING}`],
])("with %j on pods/portforward, doctor says %s, and connect agrees", async (verbs, status, message, outcome) => {
  const { cluster } = await clusterWithRollouts();
  const client = cluster.limitedTo(({ verb, resource }) => resource !== "pods/portforward" || verbs.includes(verb));
  client.create = () => Promise.reject(PAST_THE_CHECK);
  const shop = { namespace: "shop" };
  const kube = { client, agentQuery: shop, profile: { agent: {} }, target: shop };

  const findings = await permissions.run({ ...shop, kube, usesPortForward: true, agent: async () => undefined });
  expect(findings).toMatchObject([{ status, message: expect.stringContaining(message) }]);
  await expect(ensureAgent(kube, true, new AbortController().signal)).rejects.toThrow(outcome);
});

const permissionSet = (rules) =>
  new Set(permissionsOf(rules, "").map(({ verb, group, resource }) => `${verb} ${group}/${resource}`));
const documented = (...names) => permissionSet(names.flatMap((name) => documentedRole(name).rules));

test("the agent's documented Role is the one that is installed", () => {
  expect(documented("devtunnel-agent")).toEqual(
    permissionSet(agentRules({ slices: true, optionalRules: OPTIONAL_RULES })),
  );
});

test("the developer's documented Role changes nothing", () => {
  const writes = [...documented("devtunnel-developer")].filter((permission) => !/^(get|list|watch) /.test(permission));
  expect(writes).toEqual(["create /pods/portforward"]);
});
