import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { agentManifest } from "../../../../src/shared/resources/install/manifest.ts";
import { chooseAgentNamespace } from "../../../../src/shared/resources/install/namespaces.ts";
import { agentRules, permissionsOf } from "../../../../src/shared/resources/install/permissions.ts";

const manifest = (options = {}) => agentManifest({ namespace: "shop", slices: false, code: "one", ...options });
const names = (objects) => objects.map(({ kind, metadata }) => `${kind} ${metadata.namespace ?? ""}/${metadata.name}`);
const permissions = (rules) => permissionsOf(rules, "shop").map(({ verb, resource }) => `${verb} ${resource}`);

test("the agent writes only Services, and slices where that is granted", () => {
  const writes = (slices) =>
    permissions(agentRules({ slices })).filter((permission) => !/^(get|list|watch) /.test(permission));
  expect(writes(false)).toEqual(["create services", "patch services", "delete services"]);
  expect(writes(true).slice(3)).toEqual(["create endpointslices", "patch endpointslices", "delete endpointslices"]);
  expect(permissions(agentRules({ slices: true })).join()).not.toMatch(/secrets|configmaps|deployments/);
});

test("an agent for several namespaces has a role in each, and one for all has a cluster role", () => {
  const roles = (namespaces) =>
    names(manifest({ namespace: "devtunnel", namespaces })).filter((n) => /Role |^Names/.test(n));
  const own = ["Namespace /devtunnel", "Role devtunnel/devtunnel-agent"];
  expect(roles(["web", "db"])).toEqual([
    ...own,
    "Role db/devtunnel-agent-devtunnel",
    "Role web/devtunnel-agent-devtunnel",
  ]);
  expect(roles("all")).toEqual([...own, "ClusterRole /devtunnel-agent-devtunnel"]);
});

test("an agent for several namespaces gets its own namespace by default", () => {
  const homes = [
    {},
    { namespaces: ["db"] },
    { namespaces: ["db", "web"] },
    { namespaces: "all", agentNamespace: "ops" },
  ];
  expect(homes.map((each) => chooseAgentNamespace({ namespace: "shop", ...each }))).toEqual([
    "shop",
    "db",
    "devtunnel",
    "ops",
  ]);
});

test("the same input gives the same objects, and new code a new ConfigMap that the pod mounts", () => {
  expect(manifest({ namespaces: ["b", "a", "b"] })).toEqual(manifest({ namespaces: ["a", "b"] }));
  const [configMap, deployment] = manifest({ code: "two" }).slice(-2);
  expect(names(manifest())).not.toContain(names([configMap])[0]);
  expect(deployment.spec.template.spec.volumes).toEqual([
    { name: "code", configMap: { name: configMap.metadata.name } },
  ]);
});

test("the pod meets the restricted profile, and a Service can select it by labels that the Deployment does not select by", () => {
  const { selector, template } = manifest().at(-1).spec;
  expect(selector).toEqual({ matchLabels: { "devtunnel/role": "agent" } });
  expect(template.metadata.labels).toMatchObject({ "devtunnel/role": "agent", app: "devtunnel-agent" });
  expect(template.spec.securityContext).toMatchObject({ runAsNonRoot: true, runAsUser: 1000 });
  expect(template.spec.containers[0].securityContext).toEqual({
    allowPrivilegeEscalation: false,
    readOnlyRootFilesystem: true,
    capabilities: { drop: ["ALL"] },
  });
});

test.each([
  [{ namespaces: ["a,b"] }, /not the name of a namespace/],
  [{ namespace: "Shop" }, /not the name of a namespace/],
  [{ image: "node 22" }, /not the name of an image/],
  [{ code: randomBytes(200_000).toString("base64") }, /250 KiB fit/],
])("bad input is refused (%#)", (options, message) => {
  expect(() => manifest(options)).toThrow(message);
});
