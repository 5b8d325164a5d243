import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { version } from "../../package.json";
import { shellQuote } from "../../src/cli/output/text.ts";
import { runningDaemon, sampleCluster } from "../daemon/setup.ts";
import { refusingPort } from "../support/loopback.ts";
import { newUser } from "./setup.ts";

test("without a connection, status exits with 3 and disconnect succeeds", async () => {
  const user = newUser();
  const [status, disconnect, list, shown] = await Promise.all([
    user.run("-o", "json", "status"),
    user.run("disconnect"),
    user.run("list"),
    user.run("--version"),
  ]);
  expect([status.code, JSON.parse(status.stdout)]).toEqual([
    3,
    { connected: false, healthy: false, intercepts: [], forwards: [], sandboxes: [], taps: [] },
  ]);
  expect(disconnect.code).toBe(0);
  expect(list).toEqual({
    code: 1,
    stdout: "",
    stderr: "Error: devtunnel is not connected.\nRun `devtunnel connect`.\n",
  });
  expect(shown.stdout).toBe(`${version}\n`);
});

test.each([
  [["statsu"], "Did you mean status?"],
  [["status", "-o", "xml"], "text, json, yaml"],
  [["intercept", "products", "--unprivileged"], "--to localhost:8000"],
  [["intercept", "products", "--to", "80", "--key", "a b", "--unprivileged"], "not a valid key"],
  [["override", "--sandbox", "a", "--workload-port", "70000", "--with", "80", "--unprivileged"], "1 to 65535"],
])("%j is wrong usage", async (args, message) => {
  expect(await newUser().run(...args)).toEqual({ code: 2, stdout: "", stderr: expect.stringContaining(message) });
});

test("a relay that is out of reach is named, with a stack trace only under -v", async () => {
  const user = newUser();
  const config = join(user.home, "config.yaml");
  writeFileSync(config, "profiles:\n  far: { type: ControlPlaneProxy, url: 'ws://127.0.0.1:1', token: t }\n");
  const args = ["connect", "--unprivileged", "--config", config, "--cluster", "far"];
  const [short, long] = await Promise.all([user.run(...args), user.run(...args, "-v")]);
  expect(short).toMatchObject({ code: 1, stderr: expect.stringMatching(/^Error: Cannot reach ws:.*\n.*\n$/) });
  expect(long.stderr).toMatch(/^ +at /m);
});

test("intercept, status, list, enable and leave print their results, and warnings apart", async () => {
  const user = newUser();
  const { summary } = await runningDaemon(await sampleCluster(), user.stateDir);
  const port = await refusingPort();
  const flags = ["--to", `${port}`, "--key", "no", "--path", "/v2", "--unprivileged"];
  expect(await user.run("intercept", "svc/products", ...flags)).toEqual({
    code: 0,
    stdout: [
      `Intercepting products.shop:80 → localhost:${port}`,
      "  Key   no",
      "  Also  --path /v2",
      "  Via   selector: the Service selects the agent, so everyone's requests pass it",
      `  Try   curl --proxy socks5h://${summary.socks} -H ${shellQuote("x-devtunnel-key: no")} http://products.shop/\n`,
    ].join("\n"),
    stderr: expect.stringContaining(`Nothing listens on localhost:${port}`),
  });

  expect(await user.json("enable", "reviews")).toMatchObject({ service: "reviews", enabled: true });
  const [text, yaml, list] = await Promise.all([user.run("status"), user.run("status", "-oyaml"), user.run("list")]);
  expect(text).toMatchObject({ code: 0, stdout: expect.stringContaining("has seen no traffic at all") });
  expect(parse(yaml.stdout, { version: "1.1" }).intercepts).toMatchObject([{ key: "no", state: "active", matched: 0 }]);
  expect(list.stdout).toMatch(
    /products\.shop:80 .*\(you\) .*selector +active.*\n\nEnabled: reviews\.shop via selector/,
  );
  const [disabled, left] = await Promise.all([user.run("disable", "reviews"), user.run("leave", "products.shop")]);
  expect([disabled.stdout, left.stdout]).toEqual([
    "reviews.shop is disabled. New connections go straight to its pods.\n",
    "Left products.shop:80 (key no).\n",
  ]);
});

test("a manifest needs no kubeconfig, and a reader that goes away is no failure", async () => {
  const user = newUser();
  const unread = user.start("agent", "manifest", "-n", "shop");
  unread.child.stdout.destroy();
  const { stdout } = await user.run("agent", "manifest", "--namespaces", "shop,db");
  expect(parseAllDocuments(stdout).at(-1).toJS()).toMatchObject({
    kind: "Deployment",
    metadata: { namespace: "devtunnel" },
  });
  expect(await unread.ended).toMatchObject({ code: 0, stderr: "" });
});
