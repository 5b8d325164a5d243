import { existsSync } from "node:fs";
import { rename, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { until } from "../support/until.ts";
import { successOf } from "./support/command.ts";
import { AWKWARD, configuredWorkload } from "./support/configured-workload.ts";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR, keyed, withoutAgent, withoutRouters } from "./support/expectations.ts";
import { freePorts, running } from "./support/foreground.ts";
import { Namespace } from "./support/namespace.ts";
import { POD_PORTS } from "./support/peer/ports.ts";
import type { Peer } from "./support/peer.ts";
import { isDirect } from "./support/routers.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, service } from "./support/workloads.ts";

const namespace = new Namespace("run", "privileged");
/** A temporary pod's lease ends it after a minute, which must not pass for the cleanup that is tested here. */
const WITHIN_THE_LEASE = { ...EVENTUALLY, timeout: 60_000 };
let admin: Developer;
let token: string;
let caller: Peer;

/** Prints each file below some folders, as its bytes and whether it is a program. It runs in the pod and here. */
const LIST_FILES = `
  const fs = require("fs"), root = process.env.DEVTUNNEL_FILES ?? "", files = {};
  const visit = (path) => {
    const stats = fs.statSync(root + path);
    files[path] = stats.isFile() ? [fs.readFileSync(root + path, "hex"), stats.mode & 0o700] : "folder";
    if (!stats.isFile()) for (const name of fs.readdirSync(root + path)) if (!name.startsWith("..")) visit(path + "/" + name);
  };
  ["/etc/app", "/opt"].forEach(visit);
  console.log(JSON.stringify(files));`;

const server = (port: number) => `
  require("http").createServer((_, response) => response.end(JSON.stringify({ by: "run", plain: process.env.PLAIN })))
    .listen(${port}, () => console.log("listening", process.pid, process.env.DEVTUNNEL_FILES));`;

const inPod = (...argv: string[]) => namespace.kubectl("exec", "deploy/configured", "-c", "peer", "--", ...argv);
const responder = async (name: string, key?: string) =>
  (await caller.request(`http://${name}/`, { headers: key ? keyed(key) : {} })).by;

beforeAll(async () => {
  const sibling = service("sibling", { spec: { selector: { tier: "backend" } } });
  await namespace.create(configuredWorkload("configured"), deployment("reviews"), deployment("orders"), sibling);
  [admin, token, caller] = await Promise.all([
    namespace.developer("admin"),
    namespace.tokenWithRole("admin"),
    namespace.caller(),
  ]);
});
afterAll(() => namespace.close());

describe.concurrent("env", () => {
  test("the variables are those in the real pod", async () => {
    const [theirs, ours] = await Promise.all([
      inPod("cat", "/proc/1/environ").then((text) => text.split("\0").filter(Boolean)),
      admin.json("env", "configured", "--include", "*", "--service-links", "addresses"),
    ]);
    const isCompared = ([name]: string[]) => !/^(PATH|HOME|HOSTNAME|(REVIEWS|ORDERS|SIBLING)_.*)$/.test(name);
    const real = Object.fromEntries(theirs.map((entry) => entry.split(/=(.*)/s, 2)).filter(isCompared));
    expect(real).toMatchObject({ FROM_SECRET: AWKWARD, CONFIGURED_SERVICE_PORT_HTTP: "80", MEMORY_MB: "136" });
    expect(Object.entries(ours).filter(isCompared).sort()).toEqual(Object.entries(real).sort());
  });

  test("the files are those in the real pod, readable only by the user, and a token is made only when asked for", async () => {
    const [real, { stdout }] = await Promise.all([
      inPod("node", "-e", LIST_FILES).then(JSON.parse),
      admin.run("env", "configured", "-o", "json", "--files", "pod", "--local-paths", "--service-account-token"),
    ]);
    const { DEVTUNNEL_FILES, CONFIG } = JSON.parse(stdout);
    const listed = await successOf(admin.launch("env", `DEVTUNNEL_FILES=${DEVTUNNEL_FILES}`, "node", "-e", LIST_FILES));
    const { "/opt/all/token": made, ...ours } = JSON.parse(listed.stdout);
    // The kubelet has two annotations of its own, which it does not send to the API server.
    const [annotations] = real["/opt/about/annotations"];
    const told = Buffer.from(annotations, "hex")
      .toString()
      .replace(/^kubernetes\.io\/config\..*\n/gm, "");
    real["/opt/about/annotations"][0] = Buffer.from(told).toString("hex");
    expect(ours).toEqual({ ...real, "/opt/all/token": undefined });
    const claims = Buffer.from(Buffer.from(made[0], "hex").toString().split(".")[1], "base64url");
    expect(JSON.parse(claims.toString()).aud).toEqual(["vault"]);
    expect(CONFIG).toBe(join(DEVTUNNEL_FILES, "etc/app/app.properties"));
    for (const path of [DEVTUNNEL_FILES, CONFIG]) expect((await stat(path)).mode & 0o077).toBe(0);
  });

  test("what is left out is named, and so is a missing permission", async () => {
    const viewer = await namespace.developer("viewer", { token: await namespace.tokenWithRole("view") });
    const refused = await viewer.attempt("env", "configured");
    expect(refused).toMatchObject({ code: 1, stdout: "" });
    expect(refused.stderr).toMatch(/may not get secrets in namespace .*\n.*--no-secrets/);

    const { stdout, stderr } = await viewer.run("env", "configured", "--no-secrets", "--format", "json");
    expect(JSON.parse(stdout)).toMatchObject({ LATE: "late", ORDERS_SERVICE_HOST: `orders.${namespace.name}.svc` });
    expect(stdout).not.toMatch(/NODE_OPTIONS|KUBERNETES_|BUILT|NODE_CPUS/);
    for (const named of [/NODE_OPTIONS, KUBERNETES_\*/, /FROM_SECRET.*BUILT/, /"get" nodes: NODE_CPUS/]) {
      expect(stderr).toMatch(named);
    }
    expect(await viewer.json("env", "deploy/configured", "--container", "side")).toMatchObject({ WHO: "side" });
  });
});

describe("with an agent", () => {
  let before: Record<string, unknown>;
  const isOver = async (name: string) => {
    const [left, { spec }] = await Promise.all([
      namespace.kubectl("get", "jobs,pods", "--selector", `devtunnel/role=run`, "--output", "name"),
      namespace.get("service", name),
    ]);
    return !left.includes(name) && spec.selector.app === name && isDirect(caller, name);
  };
  const snapshot = async () => withoutRouters(withoutAgent(await namespace.snapshot()));

  beforeAll(async () => {
    await admin.run("agent", "install");
    before = await snapshot();
  });

  test.concurrent("run connects, intercepts while the command lives, and leaves nothing, also after kill -9", async () => {
    const [ana, [port]] = await Promise.all([namespace.developer("ana", { token }), freePorts(1)]);
    // This workload's memory limit keeps a router out, unless it is forced.
    const rounds = [
      ["SIGTERM", "pod", ["--force"]],
      ["SIGKILL", "pod", ["--force"]],
      ["SIGKILL", "selector", BY_SELECTOR],
    ] as const;
    for (const [signal, via, viaFlags] of rounds) {
      const flags = ["--to", `${port}`, "--key", "ana", "--unprivileged", "--no-check-callers", ...viaFlags];
      const child = ana.start("run", "configured", ...flags, "--", "node", "-e", server(port));
      const run = running(child);
      await run.prints("listening");
      const [, pid, files] = run.stdout.trim().split(" ");
      expect(existsSync(join(files, "opt/keys/password"))).toBe(true);
      expect((await ana.status()).intercepts).toMatchObject([{ via }]);
      expect(await responder("configured", "ana")).toBe("run");
      expect(await responder("configured")).toMatch(/^configured-/);

      child.kill(signal);
      await until(() => run.code !== undefined, EVENTUALLY);
      expect(run.code).toBe(signal === "SIGTERM" ? 143 : null);
      if (signal === "SIGTERM")
        expect(run.stderr).toMatch(/Left configured\.\S+:80 \(key ana\)\.\n(.*\n)*Disconnected\./);
      await until(async () => !(await ana.status()).connected && (await isOver("configured")), EVENTUALLY);
      expect([files, `/proc/${pid}/cwd`].filter(existsSync)).toEqual([]);
    }
  });

  test.concurrent("a temporary pod follows the folder, gets keyed requests only, and gives the exit code", async () => {
    const bob = await namespace.developer("bob", { token });
    const files = {
      "server.js": server(POD_PORTS.http),
      "old/a b.txt": "a",
      ".gitignore": "*.log",
      "x.log": "",
      ".git/HEAD": "",
    };
    for (const [path, text] of Object.entries(files)) await bob.write(`app/${path}`, text);
    const script = "node server.js & read code; exit $code";
    const flags = ["--in-cluster", "--sync", "app:/peer", "--key", "bob", "--no-check-callers"];
    const child = bob.start("run", "reviews", ...flags, "--", "sh", "-c", script);
    const run = running(child);
    await run.prints("listening");
    const [, pod] = /temporary pod (\S+)\./.exec(run.stderr) ?? [];
    expect(await responder("reviews", "bob")).toBe("run");
    expect(await responder("reviews")).toMatch(/^reviews-/);
    expect(await namespace.kubectl("get", "endpointslices", "--output", "json")).not.toContain(pod);

    const list = "cd /peer; find . -path './..*' -prune -o ! -type d -print | sort; cat new/it*";
    const there = () => namespace.kubectl("exec", pod, "-c", "peer", "--", "sh", "-c", list);
    await bob.write("app/old/it's é", "changed");
    await rename(join(bob.home, "app/old"), join(bob.home, "app/new"));
    await rm(join(bob.home, "app/server.js"));
    // The image's own peer.cjs stays, as its node_modules would.
    const expected = "./.gitignore\n./new/a b.txt\n./new/it's é\n./peer.cjs\nchanged";
    await expect.poll(there, EVENTUALLY).toBe(expected);

    child.stdin.end("7\n");
    await until(() => run.code !== undefined, EVENTUALLY);
    expect(run.code, run.stderr).toBe(7);
    await until(() => isOver("reviews"), WITHIN_THE_LEASE);
  });

  test.concurrent("a temporary pod goes after kill -9, and by its lease when the laptop is lost", async () => {
    const eve = await namespace.developer("eve", { token });
    const start = async (target: string) => {
      const child = eve.start(
        "run",
        target,
        "--in-cluster",
        "--no-check-callers",
        "--",
        "sh",
        "-c",
        "echo up; sleep 999",
      );
      await running(child).prints("up\n");
      return child;
    };
    await eve.connect();
    // With no route, the daemon knows nothing of the second pod: only the lease is left to end it.
    const children = await Promise.all([start("orders"), start("pod/client")]);
    const lease = async () => (await namespace.get("jobs")).items.find(({ metadata }) => /^client/.test(metadata.name));
    await until(async () => (await lease()).spec.activeDeadlineSeconds > 60, EVENTUALLY);
    for (const child of children) child.kill("SIGKILL");
    // The lease is shortened, so that the test need not wait a minute.
    await namespace.kubectl(
      "patch",
      "job",
      (await lease()).metadata.name,
      "-p",
      '{"spec":{"activeDeadlineSeconds":1}}',
    );
    await until(async () => (await isOver("orders")) && !(await lease()), WITHIN_THE_LEASE);
    expect(await eve.status()).toMatchObject({ connected: true, intercepts: [] });
  });

  test("a sandbox's workload gets the sandbox's changes", async () => {
    const from = { kind: "Deployment", namespace: namespace.name, name: "configured" };
    const local = {
      ...{ from, mappings: [{ port: POD_PORTS.http, toLocal: "localhost:1" }] },
      env: [
        { name: "LATE", value: "late" },
        { name: "EMPTY", valueFrom: { secret: { name: "keys", key: "SHARED" } } },
        { name: "SHARED", operation: "delete" },
      ],
      files: [
        { path: "/etc/app/PLAIN", value: "mine" },
        { path: "../../outside", valueFrom: { configMap: { name: "nested", key: "inner.conf" } } },
        { path: "/opt", operation: "delete" },
      ],
    };
    const file = await admin.write("sandbox.yaml", JSON.stringify({ name: "mine", spec: { local: [local] } }));
    const { routingKey } = await admin.json("sandbox", "apply", "-f", file, "--unprivileged");
    const [variables, written] = await Promise.all([
      admin.json("sandbox", "get-env", "mine"),
      admin.json("sandbox", "get-files", "mine"),
    ]);
    await admin.run("sandbox", "delete", "mine");
    expect(variables).toMatchObject({ EMPTY: "secret", FROM_SECRET: AWKWARD, DEVTUNNEL_ROUTING_KEY: routingKey });
    expect(variables).not.toHaveProperty("SHARED");
    expect(written.files.join()).not.toContain("/opt");
    const read = await successOf(admin.launch("cat", `${written.folder}/etc/app/PLAIN`, `${written.folder}/outside`));
    expect(read.stdout).toBe("mineinner");
  });

  test("the namespace is as it was", () => expect.poll(snapshot, EVENTUALLY).toEqual(before));
});
