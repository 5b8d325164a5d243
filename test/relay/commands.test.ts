import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { RelayLink } from "../../src/agent/gateway/relay-link.ts";
import { shop } from "../agent/setup.ts";
import { newUser } from "../cli/setup.ts";
import { needs } from "../support/platform.ts";
import { until } from "../support/until.ts";
import { agentInfoOf } from "./setup.ts";

test("a relay run by hand takes tokens as they are made, and drops a laptop when its token is revoked", async () => {
  needs("signals");
  const [user, { agent }] = [newUser(), await shop()];
  const relay = user.start("relay", "--listen", "127.0.0.1:0", "--path-prefix", "dt/");
  const [url] = await until(() => /ws:\S+\/dt/.exec(relay.stdout));
  const [{ token }, ana] = await Promise.all([
    user.json("token", "create", "agent", "--role", "agent", "--clusters", "staging"),
    user.run("token", "create", "ana", "--namespaces", "shop"),
  ]);
  const link = new RelayLink({
    agent: agent.process,
    agentInfo: agentInfoOf(agent),
    target: async () => ({ url, token }),
    log() {},
  });
  onTestFinished(() => link.close());
  await until(() => link.state.cluster);

  const folder = join(user.home, ".config/devtunnel");
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, "token"), ana.stdout);
  writeFileSync(
    join(folder, "config.yaml"),
    `profiles: { team: { type: ControlPlaneProxy, url: "${url}", tokenFile: token } }`,
  );
  expect(await user.json("connect", "--unprivileged")).toMatchObject({ namespace: "shop", server: url });
  expect((await user.run("cluster", "list")).stdout).toMatch(/team +ControlPlaneProxy +staging +responds/);

  await user.run("token", "revoke", "ana");
  await until(async () => (await user.json("status")).tunnel.reason?.includes("revoked"));
  expect(readFileSync(join(folder, "tokens.json"), "utf8")).not.toContain(token);
  relay.child.kill("SIGTERM");
  expect((await relay.ended).code).toBe(0);
});

test("the flags that choose a place are not mistaken for a token's scope", async () => {
  const { code, stdout, stderr } = await newUser().run("token", "create", "ana", "--cluster", "staging");
  expect({ code, stdout }).toEqual({ code: 2, stdout: "" });
  expect(stderr).toContain("Use --clusters");
});
