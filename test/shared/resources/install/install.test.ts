import { describe, expect, test } from "vitest";
import { KubeError } from "../../../../src/shared/kube/cluster.ts";
import { DEPLOYMENTS, PODS } from "../../../../src/shared/kube/objects.ts";
import { agentProblem, findAgent } from "../../../../src/shared/resources/install/locate.ts";
import { agentStatus } from "../../../../src/shared/resources/install/status.ts";
import { uninstallAgent } from "../../../../src/shared/resources/install/uninstall.ts";
import { NAMESPACES, ROLES } from "../../../../src/shared/resources/kinds.ts";
import { until } from "../../../support/until.ts";
import { clusterWithRollouts, install, namespaceAdmin, READY } from "./setup.ts";

const kinds = (snapshot) =>
  Object.keys(snapshot)
    .map((key) => key.split(" ")[0])
    .sort();
const ONE_AGENT = ["ConfigMap", "Deployment", "Pod", "Role", "RoleBinding", "ServiceAccount"];
const shop = { namespace: "shop" };

describe.concurrent("installing", () => {
  test("needs only the admin role of one namespace, and a second run changes nothing", async () => {
    const { developer, history, snapshot } = await clusterWithRollouts();
    const first = await install(developer);
    expect(first).toMatchObject({ slices: false, changed: true });
    expect(kinds(await snapshot())).toEqual(ONE_AGENT);
    history.length = 0;
    expect(await install(developer)).toEqual({ ...first, changed: false });
    expect(history).toEqual([]);
  });

  test.each([
    ["create", "rolebindings"],
    ["get", "deployments"],
    ["patch", "services"],
  ])("without permission to %s %s, says so and changes nothing", async (verb, resource) => {
    const { cluster, history } = await clusterWithRollouts();
    const user = cluster.limitedTo((a) => namespaceAdmin(a) && !(a.verb === verb && a.resource === resource));
    await expect(install(user)).rejects.toThrow(`you may not ${verb} ${resource} in namespace "shop".`);
    expect(history).toEqual([]);
  });

  test("a misspelt namespace gets a suggestion", async () => {
    const { cluster, history } = await clusterWithRollouts();
    const failure = { message: 'There is no namespace "wev".', hint: 'Did you mean "web"?' };
    await expect(install(cluster, { namespace: "wev" })).rejects.toMatchObject(failure);
    await expect(install(cluster, { namespaces: ["shop", "wev"] })).rejects.toMatchObject(failure);
    expect(history).toEqual([]);
  });

  test("several people at once get the same agent", async () => {
    const { cluster, developer, snapshot } = await clusterWithRollouts();
    const results = await Promise.all([cluster, cluster, developer].map((user) => install(user)));
    expect(kinds(await snapshot())).toEqual(ONE_AGENT);
    expect(new Set(results.map(({ pod, slices }) => `${pod.metadata.name} ${slices}`)).size).toBe(1);
  });

  test("an install that loses a race and then fails leaves the winner's agent as it was", async () => {
    const { cluster, snapshot } = await clusterWithRollouts();
    const loser = cluster.limitedTo(() => true);
    let won: object | undefined;
    loser.create = async (resource, ...rest) => {
      if (resource === DEPLOYMENTS) won = await install(cluster).then(snapshot);
      return cluster.create(resource, ...rest);
    };
    await expect(install(loser, { image: "nosuch:1" })).rejects.toThrow(/cannot pull/);
    expect(await snapshot()).toEqual(won);
  });

  test("a pod that cannot start gives its reason, and leaves nothing, not even the namespace made for it", async () => {
    const { cluster, snapshot } = await clusterWithRollouts();
    const attempt = install(cluster, { namespace: "devtunnel", namespaces: "all", image: "nosuch:1" });
    await expect(attempt).rejects.toThrow("The cluster cannot pull the image nosuch:1: not found.");
    expect(await snapshot()).toEqual({});
  });

  test("a write that admission refuses rolls the earlier ones back", async () => {
    const { cluster, snapshot } = await clusterWithRollouts();
    const create = cluster.create.bind(cluster);
    const refusal = new KubeError(403, "A webhook denied it.");
    cluster.create = (resource, ...rest) =>
      resource === DEPLOYMENTS ? Promise.reject(refusal) : create(resource, ...rest);
    await expect(install(cluster)).rejects.toBe(refusal);
    expect(await snapshot()).toEqual({});
  });

  test("cancelling leaves nothing", async () => {
    const { cluster, snapshot } = await clusterWithRollouts();
    const cancel = new AbortController();
    const attempt = install(cluster, { image: "slow:1" }, cancel.signal);
    await until(async () => kinds(await snapshot()).includes("Pod"));
    cancel.abort();
    await expect(attempt).rejects.toMatchObject({ name: "AbortError" });
    expect(await snapshot()).toEqual({});
  });

  test("on OpenShift the platform picks the user", async () => {
    const { cluster } = await clusterWithRollouts();
    const annotations = { "openshift.io/sa.scc.uid-range": "1000680000/10000" };
    await cluster.patch(NAMESPACES, "", "shop", { metadata: { annotations } });
    const { pod } = await install(cluster);
    expect(pod.spec.securityContext).toEqual({ runAsNonRoot: true, seccompProfile: { type: "RuntimeDefault" } });
  });
});

describe.concurrent("upgrading", () => {
  test("keeps scope, image and slice permissions, also for a user who could not grant them, and drops the old code", async () => {
    const { cluster, developer, snapshot } = await clusterWithRollouts();
    const old = await install(cluster, { namespaces: ["shop"], image: "mirror/node:22" });
    const { pod } = await install(developer, { code: "two" });
    const status = { pod: pod.metadata.name, ready: true, image: "mirror/node:22", scope: ["shop"], slices: true };
    expect(await agentStatus(developer, shop)).toMatchObject({ ...status, restarts: 0, problem: null });
    expect(pod.metadata.name).not.toBe(old.pod.metadata.name);
    expect(kinds(await snapshot())).toEqual(ONE_AGENT);
  });

  test("narrows the scope only when told, and removes permissions only after the old pod has ended", async () => {
    const { cluster, history, snapshot } = await clusterWithRollouts();
    await install(cluster, { namespaces: ["shop", "db"] });
    const { pod } = await install(cluster, { code: "two" });
    expect(await snapshot()).toHaveProperty(["Role db/devtunnel-agent-shop"]);
    await install(cluster, { namespaces: ["shop"], code: "two" });
    expect(history.slice(-3)).toEqual([
      `-Pod shop/${pod.metadata.name}`,
      "-RoleBinding db/devtunnel-agent-shop",
      "-Role db/devtunnel-agent-shop",
    ]);
  });

  test("rolls back to someone else's concurrent upgrade if it fails", async () => {
    const { cluster, snapshot } = await clusterWithRollouts();
    await install(cluster);
    const loser = cluster.limitedTo(() => true);
    let won: object | undefined;
    loser.patch = async (resource, ...rest) => {
      if (resource === DEPLOYMENTS) won ??= await install(cluster, { image: "mirror/node:22" }).then(snapshot);
      return cluster.patch(resource, ...rest);
    };
    await expect(install(loser, { image: "nosuch:1" })).rejects.toThrow(/cannot pull/);
    expect(await snapshot()).toEqual(won);
  });

  test("rolls everything back if it fails, and the old pod keeps running", async () => {
    const { cluster, developer, snapshot } = await clusterWithRollouts();
    await install(developer);
    const before = await snapshot();
    await expect(install(cluster, { code: "two", namespaces: "all", image: "nosuch:1" })).rejects.toThrow(
      /cannot pull/,
    );
    expect(await snapshot()).toEqual(before);
  });
});

describe.concurrent("uninstalling", () => {
  test("removes the roles only after the pod has ended, and leaves nothing", async () => {
    const { cluster, history, snapshot } = await clusterWithRollouts();
    await install(cluster, { namespaces: "all" });
    history.length = 0;
    expect(await uninstallAgent(cluster, "shop", () => {})).toEqual({ removed: true, restored: [], scope: "all" });
    expect(history.slice(0, 2)).toEqual(["-Deployment shop/devtunnel-agent", expect.stringMatching(/^-Pod /)]);
    expect(await snapshot()).toEqual({});
    expect(await uninstallAgent(cluster, "shop", () => {})).toMatchObject({ removed: false, restored: [] });
  });

  test("finds the roles in other namespaces after the Deployment has gone", async () => {
    const { cluster, snapshot } = await clusterWithRollouts();
    await install(cluster, { namespaces: ["db", "web"] });
    await cluster.delete(DEPLOYMENTS, "shop", "devtunnel-agent");
    await uninstallAgent(cluster, "shop", () => {});
    expect(await snapshot()).toEqual({});
  });

  test("changes nothing if a permission is missing", async () => {
    const { cluster, developer, history } = await clusterWithRollouts();
    await install(cluster, { namespaces: ["shop", "db"] });
    history.length = 0;
    await expect(uninstallAgent(developer, "shop", () => {})).rejects.toThrow(
      'delete rolebindings, roles in namespace "db"',
    );
    expect(history).toEqual([]);
  });
});

describe.concurrent("finding the agent", () => {
  test("prefers the profile's namespace, then the connection's, then the shared one", async () => {
    const { cluster } = await clusterWithRollouts();
    const query = { agentNamespace: "db", namespace: "shop" };
    expect(await findAgent(cluster, query)).toBeUndefined();
    for (const namespace of ["devtunnel", "shop", "db"]) {
      const { pod } = await install(cluster, { namespace });
      expect(await findAgent(cluster, query)).toEqual({ namespace, pod });
    }
  });

  test("a 403 is an error only in the first namespace, and only if no agent is found", async () => {
    const { cluster, developer } = await clusterWithRollouts();
    expect(await findAgent(developer, shop)).toBeUndefined();
    await expect(findAgent(developer, { namespace: "db" })).rejects.toMatchObject({ status: 403 });
    await install(cluster);
    expect(await findAgent(developer, { agentNamespace: "db", ...shop })).toMatchObject(shop);
  });

  test("skips a terminating pod, and explains one that is not ready", async () => {
    const { cluster } = await clusterWithRollouts();
    const { pod } = await install(cluster);
    const metadata = { name: "ending", labels: pod.metadata.labels, deletionTimestamp: "2030-01-01T00:00:00Z" };
    await cluster.create(PODS, "shop", { metadata, spec: pod.spec, status: READY });
    expect(await findAgent(cluster, shop)).toEqual({ ...shop, pod });
    expect(await agentProblem(cluster, "shop")).toBeUndefined();
    await cluster.patch(PODS, "shop", pod.metadata.name, { status: { conditions: [] } });
    expect(await findAgent(cluster, shop)).toEqual({ ...shop, pod: undefined });
    expect(await agentProblem(cluster, "shop")).toMatch(/running, but not ready/);
  });
});

describe.concurrent("the permissions for routers", () => {
  const rulesOf = async (cluster) => (await cluster.get(ROLES, "shop", "devtunnel-agent")).rules;
  const mayAttach = async (cluster) => JSON.stringify(await rulesOf(cluster)).includes("ephemeralcontainers");

  test("a namespace's admin grants only linking, and a cluster admin then adds attaching", async () => {
    const { cluster, developer } = await clusterWithRollouts();
    expect([(await install(developer)).routers, await mayAttach(cluster)]).toEqual(["link", false]);
    expect([(await install(cluster)).routers, await mayAttach(cluster)]).toEqual(["attach", true]);
  });

  test.each([
    ["all of them", () => true],
    [
      "none, as in release 0.1.0",
      ({ resources, verbs }) => !/portforward|ephemeral|deployments|^pods watch$/.test(`${resources} ${verbs}`),
    ],
  ])("a namespace's admin can upgrade a cluster admin's agent that has %s, and its Role stays", async (_, isKept) => {
    const { cluster, developer } = await clusterWithRollouts();
    await install(cluster);
    const rules = (await rulesOf(cluster)).filter(isKept);
    await cluster.patch(ROLES, "shop", "devtunnel-agent", { rules });
    expect(await install(developer, { code: "two" })).toMatchObject({ changed: true, slices: true });
    expect(await rulesOf(cluster)).toEqual(rules);
  });

  test("--no-attach removes the permission, and it and --nft-image last until they are changed", async () => {
    const { cluster } = await clusterWithRollouts();
    await install(cluster);
    await install(cluster, { attach: false, nftImage: "mirror/nft:1" });
    await install(cluster, { code: "two" });
    const withoutRoles = cluster.limitedTo(({ resource }) => resource !== "roles");
    for (const user of [cluster, withoutRoles]) {
      expect(await agentStatus(user, shop)).toMatchObject({ routers: "link", attach: false, nftImage: "mirror/nft:1" });
    }
    expect(await mayAttach(cluster)).toBe(false);
    await install(cluster, { attach: true });
    expect(await agentStatus(cluster, shop)).toMatchObject({ routers: "attach", nftImage: "mirror/nft:1" });
  });
});
