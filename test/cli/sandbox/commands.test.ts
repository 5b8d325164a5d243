import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { sandboxesThroughDaemon } from "../../../src/cli/sandbox/sandbox-client.ts";
import { nameAddress } from "../../../src/shared/protocol/helper/addresses.ts";
import { newUser, sampleApiServer, writeKubeconfig } from "../setup.ts";
import { fileWith, workload } from "./files.ts";
import { sandboxShop } from "./setup.ts";

const watch = (spec = {}) =>
  fileWith({ name: "watch", spec: { virtual: [{ workload: workload("reviews") }], ...spec } });

test("the commands work with no connection, start none, and find the agent by the file's namespace", async () => {
  const shop = await sandboxShop();
  const user = newUser();
  writeKubeconfig(user, (await sampleApiServer(shop)).target);
  const config = join(user.home, ".config", "devtunnel");
  mkdirSync(config, { recursive: true });
  writeFileSync(join(config, "config.yaml"), "profiles: { staging: { kubeContext: two, namespace: elsewhere } }");

  const [applied, misspelt] = await Promise.all([
    user.run("sandbox", "apply", "-f", watch({ cluster: "staging", ttl: { duration: "3h" } })),
    user.run("sandbox", "apply", "-f", watch({ cluster: "stagin" })),
  ]);
  expect(applied.stdout, applied.stderr).toMatch(
    /^Sandbox watch is ready\..*reviews\.shop:80 → its own pods.*Expires +in 3h/s,
  );
  expect(misspelt).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/spec.yaml:\d+: spec.cluster is "stagin".*\nDid you mean "staging"/),
  });

  const [list, absent, status] = await Promise.all([
    user.run("sandbox", "list", "-n", "shop"),
    user.run("sandbox", "delete", "other", "-n", "shop", "--ignore-not-found"),
    user.json("status"),
  ]);
  expect(list.stdout).toMatch(/^watch +\w{12} +ready +reviews \(virtual\)/m);
  expect([absent.code, absent.stdout, status.connected]).toEqual([0, "There is no sandbox other.\n", false]);
  expect((await user.run("sandbox", "delete", "-f", watch())).stdout).toBe("Deleted the sandbox watch.\n");
  expect(shop.isDiverted("reviews")).toBe(false);
});

test("a toLocal that leads into the cluster is refused at its line", async () => {
  const mappings = [{ port: 8080, toLocal: `${nameAddress(5)}:80` }];
  const file = fileWith({ name: "loop", spec: { local: [{ from: workload("reviews"), mappings }] } });
  expect(await newUser().run("sandbox", "apply", "-f", file)).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/spec.yaml:\d+: .*toLocal must be a local address.*\n.*is in the cluster/),
  });
});

test("an agent too old for sandboxes causes a hint to upgrade it", async () => {
  const daemon = { call: () => Promise.reject(Object.assign(new Error("Unknown call"), { code: "unknown-call" })) };
  await expect(sandboxesThroughDaemon({ daemon })("list", {})).rejects.toMatchObject({
    hint: expect.stringContaining("agent install"),
  });
});
