// `doctor` finds what is wrong, and `cleanup` removes what a crash left behind.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { afterAll, beforeAll, expect, inject, onTestFinished, test } from "vitest";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR, podOf, withoutAgent } from "./support/expectations.ts";
import { borrowLaptop } from "./support/laptop.ts";
import { Namespace } from "./support/namespace.ts";
import { onLab } from "./support/settings.ts";
import type { User } from "./support/user.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, service } from "./support/workloads.ts";

const namespace = new Namespace("doctor");
let ana: Developer;
let ben: Developer;
let before: Record<string, unknown>;

/** The exit code, and every finding that is not ok or skipped, as `status check: message hint`. */
async function doctor(user: User, ...flags: string[]) {
  const { code, stdout } = await user.attempt("doctor", "-o", "json", ...flags);
  const { checks } = JSON.parse(stdout);
  const problems = checks
    .filter(({ status }) => status === "warning" || status === "failed")
    .map(({ status, check, message, hint }) => `${status} ${check}: ${message} ${hint}`);
  return { code, problems, checks };
}
const like = (...patterns: RegExp[]) => patterns.map((pattern) => expect.stringMatching(pattern));
const hostsOf = ({ home }: Developer) => readFile(join(home, "hosts"), "utf8");
const selector = async () => (await namespace.get("service/products")).spec.selector;

beforeAll(async () => {
  // Without root, a name on a port below 1024 would be left out.
  await namespace.create(deployment("products", { ports: [{ name: "http", port: 18_471, targetPort: "web" }] }));
  [ana, ben] = await Promise.all([namespace.developer("ana"), namespace.developer("ben")]);
  await ana.write(".config/devtunnel/config.yaml", `profiles: { here: { namespaces: [${namespace.name}] } }`);
});
afterAll(() => namespace.close());

test("before anything is installed, doctor says who could install it, and changes nothing", async () => {
  const viewer = await namespace.developer("viewer", { token: await namespace.tokenWithRole("view") });
  const stranger = await namespace.developer("stranger", { token: "expired" });
  before = await namespace.snapshot();
  const [asAdmin, asViewer, asStranger] = await Promise.all([doctor(ana), doctor(viewer), doctor(stranger)]);
  expect(asAdmin).toMatchObject({ code: 0, problems: like(/warning agent: No agent .* `devtunnel connect`/) });
  expect(asViewer.code).toBe(1);
  expect(asViewer.problems).toEqual(
    expect.arrayContaining(
      like(/failed rights: .*create pods\/portforward/, /failed agent: Cannot install .* Ask an admin/),
    ),
  );
  expect(asStranger).toMatchObject({ code: 1, problems: like(/failed credentials: .* Log in/) });
  expect(await namespace.snapshot()).toEqual(before);
});

test("with an agent every check passes, connected or not, and the text output matches the JSON", async () => {
  await ana.connect();
  const [connected, unconnected, { stdout }] = await Promise.all([doctor(ana), doctor(ben), ben.run("doctor")]);
  expect([connected.problems, unconnected.problems]).toEqual([[], []]);
  for (const { check, status } of unconnected.checks) {
    expect(status).toBe("ok");
    expect(stdout).toMatch(new RegExp(`^ok +${check} `, "m"));
  }
});

test("it finds an idle local port, a route without traffic, a NetworkPolicy, a mesh and affinity", async () => {
  await ana.run("intercept", "products", ...BY_SELECTOR, "--to", "127.0.0.1:1");
  const policy = { apiVersion: "networking.k8s.io/v1", kind: "NetworkPolicy", metadata: { name: "guard" } };
  const sticky = service("sticky", {
    app: "products",
    ports: [{ port: 18_472, targetPort: "web" }],
    spec: { sessionAffinity: "ClientIP" },
  });
  await namespace.apply(
    { ...policy, spec: { podSelector: { matchLabels: { app: "products" } }, ingress: [{}] } },
    sticky,
  );
  const annotate = (change) => namespace.kubectl("annotate", "pods", "--selector", "app=products", change);
  await annotate("ambient.istio.io/redirection=enabled");

  const { code, problems } = await doctor(ana);
  expect(code).toBe(1);
  expect(problems).toEqual(
    expect.arrayContaining(
      like(
        /warning intercepts: .*no traffic at all.*--restart/,
        /failed local-ports: Nothing listens on 127.0.0.1:1/,
        /warning network-policy: products: The NetworkPolicy guard/,
        /warning mesh: products: .*Istio/,
        /warning affinity: sticky: /,
      ),
    ),
  );
  await Promise.all([
    namespace.kubectl("delete", "networkpolicy/guard", "service/sticky"),
    annotate("ambient.istio.io/redirection-"),
  ]);
});

test("cleanup keeps a Service that a live agent serves, and a live daemon's files", async () => {
  const [theirs, own] = await Promise.all([ben.run("cleanup"), ana.json("cleanup")]);
  expect(theirs.stdout).toMatch(/Kept products.* serves it for \S+@/);
  expect(own).toMatchObject({ removed: [], restored: [], failures: [] });
  expect(await ana.status()).toMatchObject({ healthy: true, intercepts: [{ state: "active" }] });
});

test.runIf(onLab)(
  "what a killed root helper left is found without root, and removed with no cluster in reach",
  async () => {
    const laptop = await borrowLaptop();
    const devtunnel = `node ${inject("built").cli}`;
    const sudo = `sudo "$(command -v node)" ${inject("built").cli}`;
    const clean = await laptop.snapshotWhenIdle();
    const { daemon } = JSON.parse(await laptop.shell(`${sudo} connect -n ${namespace.name} -o json`));
    onTestFinished(async () => void (await laptop.shell(`${devtunnel} disconnect && ${sudo} cleanup --local`)));
    expect(await laptop.shell(`${devtunnel} doctor`)).toMatch(/ok +names +\d+ are in \/etc\/hosts/);

    const helper = /pid=(\d+)/.exec(await laptop.shell("sudo ss -xlp src /run/devtunnel/helper.sock"))[1];
    await laptop.shell(`sudo kill -9 ${helper} ${daemon.pid}`);
    expect(await laptop.shell(`! ${devtunnel} doctor`)).toMatch(/failed +local-leftovers .*\/etc\/hosts/);
    const output = await laptop.shell(`! ${sudo} cleanup --kubeconfig /dev/null 2>&1`);
    expect(output).toMatch(/Removed .*\/etc\/hosts[\s\S]*nft rules[\s\S]*daemon\.sock[\s\S]*Skipped the cluster/);
    await expect.poll(() => laptop.snapshot(), EVENTUALLY).toEqual(clean);
  },
);

test("cleanup restores a Service whose agent runs but has lost its permissions", async () => {
  const binding = await namespace.get("rolebinding/devtunnel-agent");
  await namespace.kubectl("delete", "rolebinding/devtunnel-agent");
  await namespace.waitForAgentPermission(false, "patch", "services");
  expect((await ana.run("leave")).stderr).toContain("not restored yet");
  const { restored } = await ben.json("cleanup");
  expect(restored).toMatchObject([{ service: "products", reason: expect.stringContaining("may not") }]);
  expect(await selector()).toEqual({ app: "products", tier: "backend" });
  const { name, labels } = binding.metadata;
  await namespace.apply({ ...binding, metadata: { name, labels } });
  await namespace.waitForAgentPermission(true, "patch", "services");
});

test("after the daemon is killed and the agent is gone, doctor finds both, and cleanup fixes both", async () => {
  await ana.run("intercept", "products", ...BY_SELECTOR, "--to", "127.0.0.1:1");
  process.kill((await ana.status()).daemon.pid, "SIGKILL");
  await namespace.destroyAgent();

  expect((await doctor(ana)).problems).toEqual(
    expect.arrayContaining(
      like(
        /warning local-leftovers: .*daemon\.sock/,
        /failed cluster-leftovers: products.* is gone.*devtunnel cleanup/,
      ),
    ),
  );
  expect((await ben.run("cleanup")).stdout).toMatch(/Restored products.* is gone/);
  await expect.poll(async () => withoutAgent(await namespace.snapshot()), EVENTUALLY).toEqual(before);
  const caller = await namespace.caller();
  expect((await until(() => caller.request("http://products:18471/"))).by).toEqual(podOf("products"));

  expect((await ana.json("cleanup")).removed).toHaveLength(3);
  expect(await hostsOf(ana)).toBe(await hostsOf(ben));
  expect((await doctor(ana)).code).toBe(0);
});
