import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { shop } from "../../agent/setup.ts";
import { runningDaemon, sampleCluster } from "../../daemon/setup.ts";
import { relay } from "../../relay/setup.ts";
import { refusingPort } from "../../support/loopback.ts";
import { newUser } from "../setup.ts";

async function doctor(user, ...flags) {
  const { code, stdout } = await user.run("doctor", "-o", "json", ...flags);
  const { healthy, checks } = JSON.parse(stdout);
  return { code, healthy, ...Object.fromEntries(checks.map(({ check, ...finding }) => [check, finding])) };
}

test("a mistake in the config file fails one check, with its line, and the checks of this machine still run", async () => {
  const user = newUser();
  const config = join(user.home, "config.yaml");
  writeFileSync(config, "profiles:\n  staging:\n    namepsace: shop\n");
  expect(await doctor(user, "--config", config)).toMatchObject({
    code: 1,
    healthy: false,
    config: {
      status: "failed",
      message: expect.stringContaining("config.yaml:3"),
      hint: expect.stringContaining("namespace"),
    },
    credentials: { status: "skipped" },
    tunnel: { status: "skipped" },
    "local-ports": { status: expect.stringMatching(/ok|warning/) },
  });
});

test("a cluster that is out of reach is reported once, and a dead daemon's files are found all the same", async () => {
  const user = newUser();
  const clusters = [{ name: "c", cluster: { server: `http://127.0.0.1:${await refusingPort()}` } }];
  const contexts = [{ name: "one", context: { cluster: "c" } }];
  writeFileSync(join(user.home, "kubeconfig"), JSON.stringify({ "current-context": "one", clusters, contexts }));
  mkdirSync(user.stateDir);
  writeFileSync(join(user.stateDir, "daemon.json"), "{}");
  expect(await doctor(user)).toMatchObject({
    code: 1,
    credentials: { status: "failed", message: expect.stringContaining("Cannot reach") },
    rights: { status: "skipped" },
    agent: { status: "skipped" },
    "local-leftovers": { status: "warning", hint: "Run `devtunnel cleanup`." },
  });
});

test("a profile with a token is tried through its relay, and needs no kubeconfig", async () => {
  const user = newUser();
  const [config, address] = [join(user.home, "config.yaml"), `127.0.0.1:${await refusingPort()}`];
  writeFileSync(config, `profiles: { far: { type: ControlPlaneProxy, url: "ws://${address}", token: secret } }`);
  expect(await doctor(user, "--config", config)).toMatchObject({
    config: { status: "ok" },
    credentials: { status: "skipped" },
    tunnel: { status: "failed", message: expect.stringContaining(address) },
  });
});

test("a profile that leaves its cluster and namespace to the token is tried where connect would go", async () => {
  const [sample, gateway, user] = [await shop(), await relay(), newUser()];
  await gateway.attach(sample.agent);
  const config = join(user.home, "config.yaml");
  const far = { type: "ControlPlaneProxy", url: gateway.url, token: gateway.issue("ana", { namespaces: "shop" }) };
  writeFileSync(config, JSON.stringify({ profiles: { far } }));
  expect(await doctor(user, "--config", config)).toMatchObject({
    rights: { status: "skipped", message: "This profile has no Kubernetes credentials." },
    tunnel: { status: "ok" },
    "network-policy": { status: "ok" },
  });
});

test("on a connection without Kubernetes credentials, the agent is still asked, and intercept says that it cannot look", async () => {
  const { stateDir } = await runningDaemon(await sampleCluster());
  const user = newUser({ DEVTUNNEL_STATE_DIR: stateDir });
  const intercept = ["intercept", "products", "--to", `127.0.0.1:${await refusingPort()}`];
  expect(await user.run(...intercept, "--restart")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("needs Kubernetes credentials"),
  });
  expect((await user.json("status")).intercepts).toEqual([]);

  const { callers, warnings } = await user.json(...intercept);
  expect(callers.bypassing).toBeNull();
  expect(warnings).toContainEqual(
    expect.stringMatching(/Cannot look for old connections.*needs Kubernetes credentials/),
  );
  expect(await doctor(user)).toMatchObject({
    credentials: { status: "skipped" },
    tunnel: { status: "ok" },
    intercepts: { status: "warning" },
    "local-ports": { status: "failed" },
    "network-policy": { status: "ok" },
  });
});
