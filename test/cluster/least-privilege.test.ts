// Everyone here has only the Roles that docs/reference/security.md gives, in a namespace that enforces `restricted`.
import { afterAll, beforeAll, expect, inject, onTestFinished, test } from "vitest";
import { parseAllDocuments } from "yaml";
import type { Developer } from "./support/developer.ts";
import { documentedRole } from "./support/documented-roles.ts";
import { BY_SELECTOR, expectRefusal, keyed, podOf, withoutAgent } from "./support/expectations.ts";
import { borrowLaptop } from "./support/laptop.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { onLab } from "./support/settings.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment } from "./support/workloads.ts";

const namespace = new Namespace("least");
const [DEVELOPER, EXTRAS, CLEANUP, AGENT] = ["developer", "developer-extras", "cleanup", "agent"].map((name) =>
  documentedRole(`devtunnel-${name}`),
);
let ana: Developer;
let ben: Developer;
let janitor: Developer;
let caller: Peer;
let before: Record<string, unknown>;

async function holderOf(name: string, ...roles) {
  const bindings = roles.map((role) => ({
    apiVersion: role.apiVersion,
    kind: "RoleBinding",
    metadata: { name: `${name}-${role.metadata.name}` },
    roleRef: { apiGroup: "rbac.authorization.k8s.io", kind: "Role", name: role.metadata.name },
    subjects: [{ kind: "ServiceAccount", name, namespace: namespace.name }],
  }));
  await namespace.apply({ apiVersion: "v1", kind: "ServiceAccount", metadata: { name } }, bindings);
  return namespace.developer(name, { token: (await namespace.kubectl("create", "token", name)).trim() });
}

beforeAll(async () => {
  await namespace.create(deployment("products"), DEVELOPER, EXTRAS, CLEANUP, AGENT);
  [ana, ben, janitor, caller] = await Promise.all([
    holderOf("ana", DEVELOPER),
    holderOf("ben", DEVELOPER, EXTRAS),
    holderOf("janitor", DEVELOPER, CLEANUP),
    namespace.caller(),
  ]);
  const manifest = parseAllDocuments((await ana.run("agent", "manifest")).stdout).map((each) => each.toJS());
  await namespace.apply(manifest.filter(({ kind }) => kind !== "Role"));
  await namespace.ready();
  before = await namespace.snapshot();
});
afterAll(() => namespace.close());

test("the developer's Role is enough for the main job, and each refusal names the verb, resource and namespace", async () => {
  const [key, local] = await Promise.all([ana.connect(), ana.serve()]);
  const intercept = ["intercept", "products", ...BY_SELECTOR, "--to", local.http];
  expectRefusal(await ana.attempt(...intercept, "--restart"), 1, "patch deployments", namespace.name);

  const { callers, warnings } = await ana.json(...intercept);
  expect(callers.bypassing).toBeNull();
  expect(warnings).toEqual([expect.stringMatching(`Cannot look .* get pods/exec in namespace "${namespace.name}"`)]);
  expect((await caller.request("http://products/", { headers: keyed(key) })).by).toBe("ana");
  expect((await (await ana.caller()).request("http://products/")).by).toEqual(podOf("products"));

  const [status, logs, doctor, elsewhere] = await Promise.all([
    ana.status(),
    ana.run("agent", "logs"),
    ana.json("doctor"),
    ana.attempt("cleanup", "-n", "kube-system"),
  ]);
  expect(status).toMatchObject({ healthy: true, notices: [] });
  expect(logs.stdout).not.toContain("may not");
  expect(doctor.checks.filter(({ check }) => check === "rights").map(({ status }) => status)).toEqual([
    "warning",
    "warning",
  ]);
  expect(elsewhere.stderr).toContain('may not list services in namespace "kube-system"');
  await ana.run("disconnect");
  expect((await namespace.snapshot())["Service/products"]).toEqual(before["Service/products"]);
  await expect.poll(() => namespace.snapshot(), EVENTUALLY).toEqual(before);
});

test.each(["create", "get"])("only %s on pods/portforward does as much as it does for kubectl", async (granted) => {
  const rules = DEVELOPER.rules.map((rule) =>
    rule.resources[0] === "pods/portforward" ? { ...rule, verbs: [granted] } : rule,
  );
  const role = { ...DEVELOPER, metadata: { name: `only-${granted}` }, rules };
  await namespace.apply(role);
  const holder = await holderOf(`only-${granted}`, role);
  const outcome = await holder.attempt("connect", "--unprivileged");
  await holder.attempt("disconnect");
  const { minor } = JSON.parse(await namespace.kubectl("get", "--raw", "/version"));
  if (granted === "create" || Number.parseInt(minor, 10) < 35) expect(outcome.code).toBe(0);
  else expectRefusal(outcome, 1, "may not create pods/portforward", namespace.name);
});

test.runIf(onLab)("another user of the laptop can control neither the daemon nor the root helper", async () => {
  const laptop = await borrowLaptop();
  const devtunnel = `"$(command -v node)" ${inject("built").cli}`;
  const { socks } = JSON.parse(await laptop.shell(`sudo ${devtunnel} connect -n ${namespace.name} -o json`));
  onTestFinished(async () => void (await laptop.shell(`${devtunnel} disconnect`)));
  const state = "/home/dev/.local/state/devtunnel";
  const other = "sudo setpriv --reuid 2001 --regid 2000 --clear-groups env -i";
  const dial = (who, path) =>
    laptop.shell(
      `${who} "$(command -v node)" - ${path}`,
      `require("net").connect(process.argv[2], () => { console.log("open"); process.exit(); })
      .on("error", ({ code }) => console.log(code))`,
    );

  for (const socket of [`${state}/daemon.sock`, "/run/devtunnel/helper.sock"]) {
    expect([await dial("", socket), await dial(other, socket)]).toEqual(["open\n", "EACCES\n"]);
  }
  expect(await laptop.shell(`stat --format %a ${state}`)).toBe("700\n");
  await laptop.shell(`${other} DEVTUNNEL_STATE_DIR=${state} ${devtunnel} disconnect || true`);
  expect(JSON.parse(await laptop.shell(`${devtunnel} status -o json`))).toMatchObject({ healthy: true });

  // The listeners are open to every local user, and to no other machine.
  for (const proxyFlags of ["", `--proxy socks5h://${socks}`]) {
    expect(JSON.parse(await laptop.shell(`${other} curl -fsS ${proxyFlags} http://products/`)).by).toEqual(
      podOf("products"),
    );
  }
  const listeners = await laptop.shell("ss --no-header --listening --numeric --tcp | awk '{ print $4 }'");
  expect(
    listeners
      .trim()
      .split("\n")
      .filter((address) => !address.startsWith("127.")),
  ).toEqual([]);
});

test("the extras are enough for an unusual selector, the check for old connections, and --restart", async () => {
  const [workload, service] = deployment("odd");
  workload.spec.template.metadata.labels["example.com/part"] = "odd";
  service.spec.selector = { "example.com/part": "odd" };
  await namespace.apply(workload, service);
  await Promise.all([ben.connect(), namespace.ready()]);
  const to = ["--to", (await ben.serve()).http];
  const { callers, warnings } = await ben.json("intercept", "odd", ...BY_SELECTOR, ...to, "--restart");
  expect({ callers, warnings }).toEqual({ callers: { bypassing: [], restarted: ["deployment/odd"] }, warnings: [] });
  expect((await ben.json("doctor")).checks).toContainEqual(expect.objectContaining({ check: "rights", status: "ok" }));
  await ben.run("leave");
});

test("the Role for cleanup restores what a lost agent left, and without it the refusal names the permission", async () => {
  const served = withoutAgent(await namespace.snapshot());
  await Promise.all([ben.run("enable", "products", ...BY_SELECTOR), ben.run("enable", "odd", "--via", "slices")]);
  await namespace.destroyAgent();

  const refused = await ana.attempt("cleanup");
  expect(refused.code).toBe(1);
  expect(refused.stderr).toMatch(/Cannot finish restoring products.* may not get services/);
  expect((await janitor.json("cleanup")).restored).toHaveLength(2);
  await expect.poll(async () => withoutAgent(await namespace.snapshot()), EVENTUALLY).toEqual(served);
});
