// Scripts depend on the exit codes and `-o json` output of the last release. The same commands are run with that
// release and with today's code, and today's output must have every key of the release's, with the same type.
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { until } from "../support/until.ts";
import { keyed } from "./support/expectations.ts";
import { running } from "./support/foreground.ts";
import { shapeOf } from "./support/json-shape.ts";
import { Namespace } from "./support/namespace.ts";
import { type Build, bothVersions, type Versions } from "./support/versions.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment } from "./support/workloads.ts";

const namespace = new Namespace("output");
let versions: Versions;

beforeAll(async () => {
  [versions] = await Promise.all([bothVersions(), namespace.create(deployment("products"))]);
});
afterAll(() => namespace.close());

/** A developer who runs one version, and keeps the shape of each command's output in the order of the commands. */
async function openSession({ cli }: Build) {
  const developer = await namespace.developer("ana");
  const user = developer.withCli(cli);
  const outputs: { command: string; shape: string[] }[] = [];

  function keep(argv: string[], stdout: string) {
    const output = stdout === "" ? undefined : JSON.parse(stdout);
    outputs.push({ command: argv.join(" "), shape: shapeOf(output) });
    return output;
  }

  /** Runs a command that must exit with `code`, and returns its output. */
  async function exits(code: number, ...argv: string[]) {
    const outcome = await user.attempt(...argv, "-o", "json");
    expect(outcome.code, `${outcome.command}\n${outcome.stdout}${outcome.stderr}`).toBe(code);
    return keep(argv, outcome.stdout);
  }

  /** Starts a command that prints one object and then stays in the foreground. */
  async function foreground(...argv: string[]) {
    const command = running(user.start(...argv, "-o", "json"));
    onTestFinished(async () => void (await command.stop()));
    await command.prints("\n}\n");
    keep(argv, command.stdout);
    return command;
  }

  const [caller, { http: local }] = await Promise.all([namespace.caller(), developer.serve()]);
  return {
    developer,
    user,
    local,
    outputs,
    exits,
    foreground,
    succeeds: (...argv: string[]) => exits(0, ...argv),
    request: (key: string) => caller.request("http://products/", { headers: keyed(key) }),
    file: (name: string, spec: object) => developer.write(`${name}.json`, JSON.stringify({ name, spec })),
  };
}

type Session = Awaited<ReturnType<typeof openSession>>;

async function withoutConnection({ exits, succeeds }: Session) {
  await exits(3, "agent", "status");
  await succeeds("agent", "install", "--expose", "nodePort");
  await succeeds("agent", "status");
  await succeeds("agent", "logs", "--tail", "1");
  await succeeds("cluster", "list");
  await succeeds("env", "products");
  await exits(1, "env", "absent");
  await succeeds("token", "create", "ben", "--in", "agent", "--namespaces", namespace.name);
  await succeeds("token", "list", "--in", "agent");
  await succeeds("token", "revoke", "ben", "--in", "agent");
  await succeeds("forward", "svc/products", ":80", "--detach");
  await succeeds("forward", "--list");
  await exits(3, "status");
  await succeeds("forward", "--stop", "svc/products");
  await exits(1, "forward", "svc/absent", ":80");
}

async function intercepting({ exits, succeeds, request, local }: Session) {
  const { key } = await succeeds("connect", "--unprivileged");
  await exits(1, "intercept", "absent", "--to", local);
  await succeeds("enable", "products");
  await succeeds("intercept", "products", "--to", local, "--header", "x-user=ana");
  await request(key);
  await succeeds("status");
  await succeeds("list");
  await succeeds("cleanup");
  const [link] = await succeeds("preview");
  await succeeds("preview", "list");
  await succeeds("preview", "revoke", link.id);
  // Nothing listens on port 1, so `intercept` warns and `doctor` has a failure to report.
  await succeeds("intercept", "products", "--to", "127.0.0.1:1", "--no-check-callers");
  await exits(1, "doctor");
  await succeeds("leave");
}

async function watchingTraffic({ succeeds, foreground, request, developer, user, local }: Session) {
  const { key } = await user.status();
  await succeeds("trace", "http://products/", "--through", "products", "--no-check-callers");
  await succeeds("intercept", "products", "--to", local, "--mirror", "--no-check-callers");
  await succeeds("override", "products", "--with", local, "--except-status", "404", "--detach", "--no-check-callers");

  const folder = ["--out-dir", join(developer.home, "recording")];
  const recorder = running(user.start("traffic", "record", "products", ...folder, "--no-check-callers"));
  onTestFinished(async () => void (await recorder.stop()));
  await recorder.prints("Ctrl-C");
  await request(key);
  await until(async () => (await user.json("traffic", "inspect", ...folder)).requests.length === 1, EVENTUALLY);
  await succeeds("status");
  await succeeds("list");
  expect(await recorder.stop()).toBe(0);
  await succeeds("traffic", "inspect", ...folder);

  await succeeds("override", "list");
  await succeeds("override", "delete", "products");
  await succeeds("leave");
  expect(await (await foreground("proxy", "--map", "http://products:80@0")).stop()).toBe(0);
  expect(await (await foreground("forward", "svc/products", ":80")).stop()).toBe(0);
}

async function sandboxes({ exits, succeeds, file, local }: Session) {
  const products = { kind: "Deployment", namespace: namespace.name, name: "products" };
  const labels = { team: "cart" };
  const plugin = { runner: { image: "node:22-alpine" }, create: [{ name: "make", script: "true" }] };
  await succeeds("plugin", "apply", "-f", await file("noop", plugin));
  await succeeds("plugin", "get", "noop");
  await succeeds("plugin", "list");

  const fork = { labels, forks: [{ forkOf: products }], resources: [{ name: "db", plugin: "noop" }] };
  const mine = { local: [{ from: products, mappings: [{ port: 80, toLocal: local }] }] };
  await succeeds("sandbox", "apply", "-f", await file("fork", fork));
  await succeeds("sandbox", "apply", "-f", await file("mine", mine));
  await succeeds("routegroup", "apply", "-f", await file("cart", { match: { label: { key: "team", value: "cart" } } }));
  await succeeds("sandbox", "get", "fork");
  await succeeds("sandbox", "list");
  await succeeds("sandbox", "get-env", "mine");
  await succeeds("sandbox", "get-files", "mine");
  await succeeds("routegroup", "get", "cart");
  await succeeds("routegroup", "list");
  await succeeds("status");

  await succeeds("routegroup", "delete", "cart");
  await succeeds("sandbox", "delete", "fork");
  await exits(1, "sandbox", "get", "fork");
  await succeeds("plugin", "delete", "noop");
}

async function leaving({ succeeds, user, local }: Session) {
  await succeeds("disable", "products");
  await user.run("intercept", "products", "--to", local, "--no-check-callers");
  await user.run("enable", "products", "--no-check-callers");
  await succeeds("disconnect", "--clean-local-sandboxes");
  await succeeds("agent", "uninstall");
  await namespace.ready();
}

async function outputsOf(build: Build) {
  const session = await openSession(build);
  for (const part of [withoutConnection, intercepting, watchingTraffic, sandboxes, leaving]) await part(session);
  return session.outputs;
}

test("each command exits as the release's does, and its JSON has all of its keys", { timeout: 600_000 }, async () => {
  const released = await outputsOf(versions.released);
  const current = await outputsOf(versions.current);
  for (const [index, { command, shape }] of released.entries()) {
    const missing = shape.filter((entry) => !current[index].shape.includes(entry));
    expect.soft(missing, `missing from command ${index + 1}, devtunnel ${command}`).toEqual([]);
  }
});
