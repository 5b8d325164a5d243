import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { newConnection } from "../../../src/cli/connect/new-connection.ts";
import { resolveConnectionConfig } from "../../../src/cli/connect/resolve-config.ts";
import { isRunning } from "../../../src/shared/ipc/process-record.ts";
import { pause } from "../../../src/shared/util/async.ts";
import { socketPath } from "../../../src/shared/util/files/state-folder.ts";
import { sampleCluster } from "../../daemon/setup.ts";
import { apiServer, forbidden } from "../../shared/kube/api-server.ts";
import { scratchFolder } from "../../support/folders.ts";
import { localServer } from "../../support/loopback.ts";
import { needs } from "../../support/platform.ts";
import { until } from "../../support/until.ts";
import { newUser, sampleApiServer, writeKubeconfig } from "../setup.ts";

// Every connection here is --unprivileged, so that no root helper starts even where the tests run as root.
const CONNECT = ["connect", "--unprivileged"];
// The sample API server never responds to an exec, so the caller check would wait for ever.
const PLAIN = ["--unprivileged", "--no-check-callers"];

async function withCluster({ env, refuse } = {}) {
  const sample = await sampleCluster();
  const server = await sampleApiServer(sample, { refuse });
  const user = newUser(env);
  writeKubeconfig(user, server.target);
  return { sample, server, user };
}

test("intercept connects by itself, and disconnect undoes all of it", async () => {
  const hostsFile = join(scratchFolder(), "hosts");
  writeFileSync(hostsFile, "127.0.0.1 localhost\n");
  const { sample, user } = await withCluster({ env: { DEVTUNNEL_HOSTS_FILE: hostsFile } });
  const { key } = await user.json("intercept", "products", "--to", `${await localServer()}`, ...PLAIN);
  expect(await sample.answerTo(key)).toBe("laptop");
  const { daemon, ...status } = await user.json("local", "status");
  expect(status).toMatchObject({ connected: true, healthy: true, profile: "one", type: "PortForward", key });

  expect(await user.run("disconnect")).toMatchObject({ code: 0, stdout: expect.stringContaining("Disconnected.") });
  expect(isRunning(daemon.pid)).toBe(false);
  expect(sample.isDiverted()).toBe(false);
  expect(readFileSync(hostsFile, "utf8")).toBe("127.0.0.1 localhost\n");
});

test("two connects at once share one daemon, and another context is refused with a hint on how to switch", async () => {
  const { user } = await withCluster();
  const both = await Promise.all([user.json(...CONNECT), user.json(...CONNECT)]);
  expect(both[0].daemon.pid).toBe(both[1].daemon.pid);
  expect(both.map(({ alreadyConnected }) => alreadyConnected).sort()).toEqual([false, true]);
  for (const command of [CONNECT, ["disconnect"]]) {
    const { code, stderr } = await user.run(...command, "--context", "two");
    expect([code, stderr]).toEqual([1, expect.stringContaining("`devtunnel connect --context two`")]);
  }
});

test("the daemon is told the agent's pod, unless that may have been replaced while sudo asked", async () => {
  const { user } = await withCluster();
  vi.stubEnv("HOME", user.home).stubEnv("KUBECONFIG", join(user.home, "kubeconfig"));
  onTestFinished(() => void vi.unstubAllEnvs());
  const launchAfter = async (promptMs) => {
    const getHelper = () => pause(promptMs).then(() => ({}));
    const context = { config: await resolveConnectionConfig({}), getHelper, signal: new AbortController().signal };
    return newConnection({}, { ...context, launcher: { start: (launch) => Promise.reject(launch) } }).catch(
      (launch) => launch,
    );
  };
  expect(await launchAfter(0)).toMatchObject({ agentNamespace: "shop", agentPod: expect.any(String) });
  expect(await launchAfter(1500)).toMatchObject({ agentNamespace: "shop", agentPod: undefined });
});

test("a misspelt Service or port starts no daemon and writes nothing", async () => {
  const { server, user } = await withCluster();
  const [service, port] = await Promise.all([
    user.run("intercept", "prodcts", "--to", "8000", "--unprivileged"),
    user.run("intercept", "products", "--port", "htp=8000", "--unprivileged"),
  ]);
  expect(service).toMatchObject({ code: 1, stderr: expect.stringContaining('Did you mean "products"?') });
  expect(port).toMatchObject({ code: 1, stderr: expect.stringContaining('Did you mean "http"?') });
  expect(existsSync(user.stateDir)).toBe(false);
  expect(server.requests.filter(({ method }) => method !== "GET")).toEqual([]);
});

test("a Service that is in another namespace is named with it", async () => {
  const { user } = await withCluster();
  const { stderr } = await user.run("intercept", "products", "-n", "default", "--to", "8000", "--unprivileged");
  expect(stderr).toContain('Did you mean "products.shop"?');
});

test("a daemon whose state folder is deleted disconnects, and leaves its successor's socket alone", async () => {
  needs("signals");
  const { sample, user } = await withCluster();
  await user.run("intercept", "products", "--to", "8000", ...PLAIN);
  const { pid } = (await user.json("status")).daemon;
  process.kill(pid, "SIGSTOP");
  rmSync(user.stateDir, { recursive: true });
  const { daemon } = await user.json(...CONNECT).finally(() => process.kill(pid, "SIGCONT"));
  await until(() => !isRunning(pid));
  expect(await user.json("status")).toMatchObject({ connected: true, daemon });
  await until(() => !sample.isDiverted());
});

// With a state folder, the daemon's process is spawned early, and it looks for the agent in place of the command.
describe.each(["a first connect", "a later connect"])("%s", (which) => {
  const prepared = (user) => {
    if (which === "a later connect") mkdirSync(user.stateDir, { recursive: true, mode: 0o700 });
    return user;
  };

  test.each([
    ["port-forward", "/portforward", "get", "pods/portforward"],
    ["look for the agent", "/pods", "list", "pods"],
  ])("that may not %s names the missing permission, and leaves no daemon", async (_what, ending, verb, resource) => {
    const refuse = ({ path }) => path.endsWith(ending) && forbidden(verb, resource, "shop");
    const user = prepared((await withCluster({ refuse })).user);
    expect(await user.run(...CONNECT)).toMatchObject({ code: 1, stderr: expect.stringContaining(`${resource} in`) });
    expect(existsSync(socketPath(user.stateDir))).toBe(false);
  });

  test("ends at Ctrl-C, with its connections, if the API server does not respond", async () => {
    needs("signals");
    const server = await apiServer(() => undefined);
    const user = prepared(newUser());
    writeKubeconfig(user, server.target);
    const { child, ended } = user.start(...CONNECT);
    await until(() => server.requests.length > 0);
    child.kill("SIGINT");
    expect(await ended).toMatchObject({ code: 130, stdout: "" });
    await until(() => [...server.sockets].every((socket) => socket.destroyed));
  });

  test("lists the agent's pods once", async () => {
    const { server, user } = await withCluster();
    expect(await prepared(user).json(...CONNECT)).toMatchObject({ connected: true });
    expect(server.requests.filter(({ path }) => path.endsWith("/shop/pods"))).toHaveLength(1);
  });

  test("runs the credential plugin once", async () => {
    const { server, user } = await withCluster();
    const runs = join(user.home, "runs");
    const script = `fs.appendFileSync(process.argv[1], "run"); console.log('{"status":{"token":"fresh"}}')`;
    const exec = { apiVersion: "client.authentication.k8s.io/v1beta1", command: process.execPath };
    writeKubeconfig(prepared(user), server.target, { exec: { ...exec, args: ["-e", script, runs] } });
    expect(await user.json(...CONNECT)).toMatchObject({ connected: true });
    expect(readFileSync(runs, "utf8")).toBe("run");
  });

  test("shows the credential plugin's prompt if its first token is refused", async () => {
    const refuse = ({ headers }) => headers.authorization === "Bearer stale" && [401, { message: "Unauthorized" }];
    const { server, user } = await withCluster({ refuse });
    const script = `const again = fs.existsSync(process.argv[1]); fs.writeFileSync(process.argv[1], "");
      if (again) console.error("Log in");
      console.log(JSON.stringify({ status: { token: again ? "fresh" : "stale" } }))`;
    const exec = { apiVersion: "client.authentication.k8s.io/v1beta1", command: process.execPath };
    writeKubeconfig(prepared(user), server.target, { exec: { ...exec, args: ["-e", script, join(user.home, "ran")] } });
    expect(await user.run(...CONNECT)).toMatchObject({ code: 0, stderr: expect.stringContaining("Log in") });
  });
});

test("the credential plugin runs in the command, and a later prompt shows in status", async () => {
  needs("sh");
  let revoked = false;
  const { server, user } = await withCluster({ refuse: () => revoked && [401, { message: "Unauthorized" }] });
  const runs = join(user.home, "runs");
  // A later run waits, as for a login, until it is ended.
  const script = `echo "Log in" >&2; while [ -e "$0" ]; do sleep 0.2; done
    echo run >> "$0" && echo '{"status":{"token":"fresh"}}'`;
  const exec = { apiVersion: "client.authentication.k8s.io/v1beta1", command: "sh", args: ["-c", script, runs] };
  writeKubeconfig(user, server.target, { exec });
  expect(await user.run(...CONNECT)).toMatchObject({ code: 0, stderr: expect.stringContaining("Log in") });
  expect(readFileSync(runs, "utf8")).toBe("run\n");
  expect(new Set(server.requests.map(({ headers }) => headers.authorization))).toEqual(new Set(["Bearer fresh"]));

  revoked = true;
  for (const socket of server.sockets) socket.destroy();
  await until(async () => (await user.run("status")).stdout.includes("The credential plugin says: Log in"));
  expect(await user.run("disconnect")).toMatchObject({ code: 0 });
});

test("a killed daemon's socket is replaced, and --foreground disconnects at Ctrl-C", async () => {
  needs("signals");
  const { user } = await withCluster();
  const { daemon, key } = await user.json(...CONNECT);
  process.kill(daemon.pid, "SIGKILL");
  await until(() => !isRunning(daemon.pid));

  const { child, ended } = user.start(...CONNECT, "--foreground");
  await until(async () => (await user.json("status")).daemon?.pid === child.pid);
  child.kill("SIGINT");
  expect(await ended).toMatchObject({ code: 0, stdout: expect.stringContaining(key) });
  expect(existsSync(socketPath(user.stateDir))).toBe(false);
});

test("the daemon writes its debug log to its log file", async () => {
  const { user } = await withCluster({ env: { DEVTUNNEL_DEBUG: "1" } });
  const { daemon } = await user.json(...CONNECT);
  connect(socketPath(user.stateDir)).resume().end("not a message\n");
  // A line that came through the log has a time in front of it, and one that was written to stderr has none.
  await until(() => /^\S.* debug: Ignored an error while reading/m.test(readFileSync(daemon.log, "utf8")));
});

test("cluster list asks the agent by port-forward, and starts no daemon", async () => {
  const { user } = await withCluster();
  const { clusters } = await user.json("cluster", "list");
  expect(clusters).toMatchObject([{ cluster: "one", answers: true, agent: { pod: expect.any(String) } }]);
  expect(existsSync(socketPath(user.stateDir))).toBe(false);
});
