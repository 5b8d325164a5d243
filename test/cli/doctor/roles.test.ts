import { expect, test } from "vitest";
import { agentRules, MESH_RULES, permissionsOf } from "../../../src/shared/resources/install/permissions.ts";
import { documentedRole } from "../../cluster/support/documented-roles.ts";

const rights = (rules) =>
  new Set(permissionsOf(rules, "").map(({ verb, group, resource }) => `${verb} ${group}/${resource}`));
const documented = (...names) => rights(names.flatMap((name) => documentedRole(name).rules));

test("the agent's documented Role is the one that is installed", () => {
  expect(documented("devtunnel-agent")).toEqual(rights(agentRules({ slices: true, meshes: MESH_RULES })));
});

test("the developer's documented Role changes nothing", () => {
  const writes = [...documented("devtunnel-developer")].filter((right) => !/^(get|list|watch) /.test(right));
  expect(writes).toEqual(["create /pods/portforward"]);
});
