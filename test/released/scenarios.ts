// A scenario uses the product, and returns what it printed and sent. The release ran them to write fixtures/scenarios.
import { copyFileSync, mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect } from "vitest";
import { ClusterNames } from "../../src/daemon/names/names.ts";
import { linux } from "../../src/helper/linux.ts";
import { macos } from "../../src/helper/macos.ts";
import { DEPLOYMENTS, SERVICES } from "../../src/shared/kube/objects.ts";
import { CONFIG_MAPS } from "../../src/shared/resources/kinds.ts";
import { GATEWAYS } from "../agent/preview/setup.ts";
import { sandboxShop } from "../cli/sandbox/setup.ts";
import { newUser, sampleApiServer, writeKubeconfig } from "../cli/setup.ts";
import { sampleCluster } from "../daemon/setup.ts";
import { cluster as forwardingCluster, pod } from "../forwarder/setup.ts";
import { runningHelper } from "../helper/running-helper.ts";
import { apiServer, listOf } from "../shared/kube/api-server.ts";
import { scratchFolder, writeFiles } from "../support/folders.ts";
import { localServer, refusingPort } from "../support/loopback.ts";
import { needs } from "../support/platform.ts";
import { until } from "../support/until.ts";
import { fixturePath } from "./fixtures.ts";
import { callsIn, captureSocket, capturing, readTunnel } from "./wiretap.ts";

const KEY = "ana-key";

/** Runs a user's commands with `-o json`, and keeps each one's exit code and output under a label. */
function transcript(user) {
  const commands = {};
  const keep = (label, { code, stdout, stderr }) => {
    expect(stdout, `${label}: ${stderr}`).not.toBe("");
    const isLines = /^\{.*\}\n\{/.test(stdout);
    const output = JSON.parse(isLines ? `[${stdout.trim().split("\n").join()}]` : stdout);
    commands[label] = { exitCode: code, output };
    return output;
  };
  return {
    commands,
    /** The label is the command's first words, and may end with a remark in parentheses. */
    run: async (label, ...args) => keep(label, await user.run(...wordsOf(label), ...args, "-o", "json")),
    /** Only the exit code of a failure is kept, because its message is for people. */
    async fail(label, ...args) {
      commands[label] = { exitCode: (await user.run(...wordsOf(label), ...args)).code };
    },
    /** Starts a command that stays in the foreground. Resolves to a function that presses Ctrl-C. */
    async start(label, args, isReady = ({ stdout }) => stdout.endsWith("}\n")) {
      const command = user.start(...wordsOf(label), ...args, "-o", "json");
      await until(() => isReady(command) || command.child.exitCode !== null);
      return async (hasFinished = (_) => true) => {
        await until(() => hasFinished(command));
        command.child.kill("SIGINT");
        return keep(label, await command.ended);
      };
    },
  };
}

const wordsOf = (label) => label.replace(/ \(.*/, "").split(" ");

/** Adds ConfigMaps and writes to the sample API server, which by itself only reads four other kinds. */
function serveWrites({ cluster }) {
  const respond = async ({ method, body, query }, resource, name) => {
    if (method === "POST") return cluster.create(resource, "shop", body);
    if (method === "PATCH") return cluster.patch(resource, "shop", name, body);
    if (method === "DELETE") return (await cluster.delete(resource, "shop", name)) ? {} : [404, {}];
    if (name) return (await cluster.get(resource, "shop", name)) ?? [404, {}];
    const labels = Object.fromEntries(query.getAll("labelSelector").map((term) => term.split("=")));
    return listOf(await cluster.list(resource, { namespace: "shop", labels }));
  };
  const WRITABLE = { configmaps: CONFIG_MAPS, services: SERVICES, deployments: DEPLOYMENTS };
  return (request) => {
    if (request.path.endsWith("/selfsubjectaccessreviews")) return { status: { allowed: true } };
    const [, plural, name] = /\/namespaces\/shop\/(\w+)\/?([^/]*)$/.exec(request.path) ?? [];
    const isOurs = plural === "configmaps" || (plural in WRITABLE && request.method !== "GET");
    if (isOurs) return respond(request, WRITABLE[plural], name);
    // The sample's pods cannot run commands, and the sample has no other kinds.
    const isKnown = /\/(services|deployments|pods|endpointslices)(\/|$)/.test(request.path);
    if (request.path.endsWith("/exec")) return [403, { message: "forbidden" }];
    if (!isKnown) return plural && !name ? listOf([]) : [404, {}];
  };
}

/**
 * Connects a real daemon process to the sample cluster, with a wiretap on its tunnel. The user's commands have a state
 * folder of their own, whose socket is a wiretap in front of the daemon's.
 */
async function connectedUser(sample) {
  const tunnels = [];
  const openTransport = async () => capturing(await sample.openTransport(), tunnels);
  const server = await sampleApiServer({ ...sample, openTransport }, { refuse: serveWrites(sample) });
  const [owner, user] = [newUser(), newUser()];
  for (const each of [owner, user]) {
    writeKubeconfig(each, server.target);
    mkdirSync(each.stateDir, { mode: 0o700 });
    copyFileSync(fixturePath("state/identity.json"), join(each.stateDir, "identity.json"));
  }
  mkdirSync(join(owner.stateDir, "sandbox-routes"));
  symlinkSync(join(owner.stateDir, "sandbox-routes"), join(user.stateDir, "sandbox-routes"));
  const connecting = transcript(owner);
  await connecting.run("connect", "--unprivileged");
  const sockets = await captureSocket(join(user.stateDir, "daemon.sock"), join(owner.stateDir, "daemon.sock"));
  const { commands, ...actions } = transcript(user);
  return {
    ...actions,
    home: user.home,
    async finish() {
      await actions.run("disconnect");
      const read = tunnels.map(readTunnel);
      return {
        commands: { ...connecting.commands, ...commands },
        daemonSocket: byMethod(sockets.flatMap(callsIn)),
        tunnel: byMethod(read.flatMap(({ calls }) => calls)),
        streamHeaders: byType(read.flatMap(({ headers }) => headers)),
        tapEvents: byType(read.flatMap(({ tapEvents }) => tapEvents)),
      };
    },
  };
}

function grouped(items, nameOf) {
  const groups = {};
  for (const item of items) groups[nameOf(item)] = [...(groups[nameOf(item)] ?? []), item];
  return groups;
}

const byType = (items) => grouped(items, ({ type }) => type);

/** A call that encloses another is listed under both names, such as `sandboxes get`. */
const byMethod = (calls) =>
  grouped(calls, ({ request: { method, params } }) => (params.method ? `${method} ${params.method}` : method));

/** A busy machine may take long to prove that a Service is diverted. */
const PATIENT = { timing: { probeMs: 30_000 } };
const MATCHERS = "--header a=1 --cookie b=2 --query c=3 --path /v2 --client-ip 10.1.0.0/16".split(" ");

async function intercepts() {
  const sample = await sampleCluster(PATIENT);
  const { run, fail, start, finish } = await connectedUser(sample);
  const to = String(await localServer());
  await run("intercept", "products", "--to", to, "--key", KEY, ...MATCHERS, "--unprivileged");
  expect(await sample.answerTo(KEY)).toBe("laptop");
  await fail("intercept (no such Service)", "nothing", "--to", to, "--unprivileged");
  await run("enable", "reviews", "--via", "slices", "--force");
  await run("intercept (mirror)", "reviews", "--mirror", "--to", to, "--unprivileged");
  const flags = ["--with", to, "--except-status", "404", "--detach", "--unprivileged"];
  const { id } = await run("override", "frontend", ...flags);
  await Promise.all([run("status"), run("list"), run("override list"), run("cluster list"), run("env", "products")]);
  await run("override delete", id);
  const stopProxy = await start("proxy", ["--map", "http://products.shop:80@127.0.0.1:0"]);
  await stopProxy();
  await run("disable", "reviews");
  await run("leave", "products");
  return finish();
}

async function traffic() {
  const sample = await sampleCluster(PATIENT);
  const { run, start, home, finish } = await connectedUser(sample);
  const folder = ["--out-dir", join(home, "recording")];
  const isRecording = ({ stderr }) => stderr.includes("Ctrl-C");
  const stopRecording = await start("traffic record", ["products", "--key", KEY, ...folder], isRecording);
  await sample.fetch("http://products/items?page=2", { "x-devtunnel-key": KEY, authorization: "Bearer example" });
  await stopRecording(({ stdout }) => stdout.includes("page=2"));
  const [to, har] = [String(await localServer()), join(home, "recording.har")];
  const [id] = readdirSync(join(home, "recording")).filter((name) => !name.includes("."));
  await Promise.all([
    run("traffic inspect", ...folder),
    run("traffic inspect (one request)", id, ...folder),
    run("traffic export", "--har", har, ...folder),
    run("traffic replay", "--to", to, ...folder),
    run("traffic replay (with differences)", "--to", to, "--diff", ...folder),
  ]);
  await run("trace", "http://frontend.shop/", "--through", "frontend,products");
  return finish();
}

async function sandboxes() {
  const shop = await sandboxShop();
  await GATEWAYS.relay(shop.firstAgent, "https://*.preview.test");
  const { run, fail, home, finish } = await connectedUser(shop);
  const file = (name) => ["-f", fixturePath(`inputs/${name}.yaml`)];
  await run("plugin apply", ...file("plugin"));
  await run("sandbox apply", ...file("sandbox"), "--set", `port=${await localServer()}`, "--unprivileged");
  await run("routegroup apply", ...file("routegroup"));
  await run("preview", "--sandbox", "pr-7", "--ttl", "4h");
  await Promise.all([
    ...[run("plugin get", "database"), run("sandbox get", "pr-7"), run("routegroup get", "team")],
    ...["plugin list", "sandbox list", "routegroup list", "preview list", "status", "list"].map((label) => run(label)),
  ]);
  await Promise.all([
    run("sandbox get-env", "pr-7", "--workload", "my-reviews"),
    run("sandbox get-files", "pr-7", "--workload", "my-reviews", "--output-dir", join(home, "files")),
    fail("sandbox get (no such sandbox)", "nothing"),
  ]);
  await run("preview revoke", "--sandbox", "pr-7");
  await run("routegroup delete", "team");
  await run("sandbox delete", "pr-7");
  await run("plugin delete", "database");
  return finish();
}

async function forwards() {
  const [owner, user] = [newUser(), newUser()];
  writeKubeconfig(owner, (await forwardingCluster([pod("web")])).server.target);
  const [starting, { run, commands }] = [transcript(owner), transcript(user)];
  try {
    await starting.run("forward", "--selector", "app=web", `:${await localServer()}`, "--detach");
    // As in `connectedUser`, the second user's state folder has a wiretap in place of the forwarder's socket.
    const [id] = readdirSync(join(owner.stateDir, "forwards"));
    const socketOf = ({ stateDir }) => join(stateDir, "forwards", id, "daemon.sock");
    mkdirSync(dirname(socketOf(user)), { recursive: true, mode: 0o700 });
    const sockets = await captureSocket(socketOf(user), socketOf(owner));
    await Promise.all([run("forward (list)", "--list"), run("status")]);
    await run("forward (stop)", "--stop");
    return { commands: { ...starting.commands, ...commands }, forwarderSocket: byMethod(sockets.flatMap(callsIn)) };
  } finally {
    await owner.run("forward", "--stop");
  }
}

/** The daemon publishes a name through a root helper that has a hosts file of its own, and runs no system command. */
async function rootHelper() {
  needs("127.0.0.0/8");
  const calls = [];
  for (const platform of [linux, macos]) {
    const stateDir = scratchFolder();
    const helperAddress = join(stateDir, "helper.sock");
    const sockets = await captureSocket(helperAddress, (await runningHelper(platform)).address);
    const names = new ClusterNames({
      stateDir,
      helperAddress,
      namespace: "shop",
      chosenNamespaces: [],
      accept() {},
      log() {},
    });
    await names.start();
    await names.update([{ name: "web", namespace: "shop", ports: [18_082], pods: [] }], "cluster.local");
    await names.close();
    calls.push(...sockets.flatMap(callsIn));
  }
  return { commands: {}, helperSocket: byMethod(calls) };
}

async function withoutCluster() {
  const user = newUser();
  const { run, fail, start, commands } = transcript(user);
  await run("token create", "ana", "--clusters", "staging", "--namespaces", "shop", "--expires", "30d");
  const stopRelay = await start("relay", ["--listen", "127.0.0.1:0", "--preview-url", "https://*.preview.test"]);
  await stopRelay();
  writeFiles(user.home, {
    "far.yaml": {
      profiles: { far: { type: "ControlPlaneProxy", url: `ws://127.0.0.1:${await refusingPort()}`, token: "t" } },
    },
    "invalid.yaml": { profiles: { far: { namepsace: "shop" } } },
  });
  const config = (name) => ["--config", join(user.home, name)];
  await Promise.all([
    run("token list"),
    run("status"),
    run("extension", join(user.home, "extension"), "--settings", fixturePath("extension/settings.json"), "--zip"),
    run("agent manifest", "--namespace", "shop"),
    run("agent manifest (exposed)", "--namespaces", "shop,db", "--expose", "nodePort", "--relay", "wss://relay.test"),
    run("relay manifest"),
    run("cluster list (out of reach)", ...config("far.yaml")),
  ]);
  await Promise.all([
    run("token revoke", "ana"),
    fail("list (not connected)"),
    fail("connect (out of reach)", "--unprivileged", ...config("far.yaml")),
    fail("connect (invalid config file)", "--unprivileged", ...config("invalid.yaml")),
    fail("statsu (unknown command)"),
    fail("status (unknown flag)", "--nothing"),
    fail("status (unknown choice)", "--output", "xml"),
    fail("enable (missing argument)"),
    fail("traffic export (missing flag)"),
    fail("forward (conflicting flags)", "--list", "--stop"),
  ]);
  await run("demo", "--once");
  return { commands };
}

/** Ctrl-C comes while the command waits for an API server that never responds. */
async function interrupted() {
  const user = newUser();
  const server = await apiServer(() => undefined);
  writeKubeconfig(user, server.target);
  const command = user.start("connect", "--unprivileged");
  await until(() => server.requests.length > 0);
  command.child.kill("SIGINT");
  return { commands: { "connect (interrupted)": { exitCode: (await command.ended).code } } };
}

export const SCENARIOS = [
  ["intercepts", intercepts],
  ["traffic", traffic],
  ["sandboxes", sandboxes],
  ["forwards", forwards],
  ["root-helper", rootHelper],
  ["without-cluster", withoutCluster],
  ["interrupted", interrupted],
] as const;
