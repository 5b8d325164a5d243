import { describe, expect, test } from "vitest";
import { interceptRequest } from "../../daemon/setup.ts";
import { localServer } from "../../support/loopback.ts";
import { needs } from "../../support/platform.ts";
import { ruleFor } from "../../support/rules.ts";
import { until } from "../../support/until.ts";
import { userWithCallers } from "./setup.ts";

const PRODUCTS = { service: "products", namespace: "shop" };
const BLOCKED = { code: 1, stderr: expect.stringContaining("do not reach the agent") };

const serverFor = async (text) => String(await localServer(text));
const intercept = async (key) => [
  "intercept",
  "products",
  "--key",
  key,
  "--to",
  await serverFor("new"),
  "--unprivileged",
];
const override = async (text) => [
  ...["override", "products", "--key", "ana", "--except-status", "404", "--unprivileged"],
  ...["--with", await serverFor(text)],
];

async function addTap(client, kind) {
  const to = { host: "localhost", port: await localServer("earlier") };
  const exceptStatus = kind === "override" ? [404] : undefined;
  return (await client.call("tap", { kind, services: [PRODUCTS], rule: ruleFor("ana"), to, exceptStatus })).tap;
}

describe("a command whose callers cannot reach the agent", () => {
  test("restores the Service if nothing else needs it", async () => {
    const { sample, user, status } = await userWithCallers("blocked");
    expect(await user.run(...(await intercept("ana")))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("was restored"),
    });
    expect([sample.isDiverted(), (await status()).intercepts]).toEqual([false, []]);
  });

  test("leaves the user's other intercept and mirror on that Service", async () => {
    const { sample, user, client, status } = await userWithCallers("blocked");
    await client.call("intercept", interceptRequest(await localServer("earlier")));
    const { id } = await addTap(client, "mirror");
    expect(await user.run(...(await intercept("other")))).toMatchObject(BLOCKED);
    expect(await status()).toMatchObject({ intercepts: [{ key: "ana" }], taps: [{ id, state: "active" }] });
    expect([await sample.answerTo("ana"), await sample.answerTo("other")]).toEqual([
      "earlier",
      expect.stringMatching(/^products/),
    ]);
  });

  test("puts back the route that it replaced", async () => {
    const { sample, user, client, status } = await userWithCallers("blocked");
    const port = await localServer("earlier");
    await client.call("intercept", interceptRequest(port));
    expect(await user.run(...(await intercept("ana")))).toMatchObject(BLOCKED);
    expect(await sample.answerTo("ana")).toBe("earlier");
    expect((await status()).intercepts).toMatchObject([{ to: `localhost:${port}`, state: "active" }]);
  });

  test.each([
    ["mirror", async () => [...(await intercept("ana")), "--mirror"]],
    ["override", async () => [...(await override("new")), "--detach"]],
    ["override", () => override("new")],
  ])("puts back the %s that it replaced, under its id", async (kind, command) => {
    const { user, client, status } = await userWithCallers("blocked");
    const { id, to } = await addTap(client, kind);
    expect(await user.run(...(await command()))).toMatchObject(BLOCKED);
    expect((await status()).taps).toMatchObject([{ id, to, state: "active" }]);
  });

  test("does not end an override that runs in another terminal", async () => {
    const { sample, user } = await userWithCallers("blocked");
    const earlier = user.start(...(await override("earlier")), "--no-check-callers");
    await until(() => earlier.stderr.includes("Ctrl-C"));
    expect(await user.run(...(await override("new")))).toMatchObject(BLOCKED);
    expect([await sample.answerTo("ana"), earlier.child.exitCode]).toEqual(["earlier", null]);

    await user.run(...(await override("new")), "--no-check-callers", "--detach");
    expect(await earlier.ended).toMatchObject({ code: 1, stderr: expect.stringContaining("Another override") });
  });

  test.each([true, false])("leaves `enable` as it was: %s", async (wasEnabled) => {
    const { sample, user, client } = await userWithCallers("blocked");
    if (wasEnabled) await client.call("enable", PRODUCTS);
    expect(await user.run("enable", "products")).toMatchObject(BLOCKED);
    expect(sample.isDiverted()).toBe(wasEnabled);
  });
});

describe("a command that is stopped while it checks the callers", () => {
  test("puts back the route that it replaced, if it is killed", async () => {
    needs("signals");
    const { sample, client, interrupt } = await userWithCallers("silent");
    await client.call("intercept", interceptRequest(await localServer("earlier")));
    await interrupt("SIGKILL", ...(await intercept("ana")));
    await until(async () => (await sample.answerTo("ana")) === "earlier", { timeout: 10_000 });
  });

  test("keeps and reports an intercept that already works, after Ctrl-C", async () => {
    needs("signals");
    const { sample, interrupt } = await userWithCallers("silent");
    const outcome = await interrupt("SIGINT", ...(await intercept("ana")));
    expect(outcome).toMatchObject({ code: 130, stdout: expect.stringContaining("Intercepting") });
    expect(await sample.answerTo("ana")).toBe("new");
  });

  test("removes a detached override whose id it never printed", async () => {
    needs("signals");
    const { status, interrupt } = await userWithCallers("silent");
    expect((await interrupt("SIGINT", ...(await override("new")), "--detach")).code).toBe(130);
    expect((await status()).taps).toEqual([]);
  });
});

test("an intercept outlasts a failed restart", async () => {
  const { sample, user } = await userWithCallers("silent");
  const outcome = await user.run(...(await intercept("ana")), "--restart", "--no-check-callers");
  expect(outcome).toMatchObject({ code: 1, stderr: expect.stringContaining("nothing was restarted") });
  expect(await sample.answerTo("ana")).toBe("new");
});

describe("with the daemon of release 0.1.0, a failed command", () => {
  const olderDaemon = true;

  test("removes its intercept if that is the user's only one on the Service", async () => {
    const { sample, user } = await userWithCallers("blocked", { olderDaemon });
    expect(await user.run(...(await intercept("ana")))).toMatchObject(BLOCKED);
    expect(sample.isDiverted()).toBe(false);
  });

  test("otherwise ends nothing, and says which intercept it left", async () => {
    const { sample, user, client } = await userWithCallers("blocked", { olderDaemon });
    await client.call("intercept", interceptRequest(await localServer("earlier")));
    const { code, stderr } = await user.run(...(await intercept("other")));
    expect([code, stderr]).toEqual([1, expect.stringMatching(/products\.shop:80 \(key other\).* stays/)]);
    expect(stderr).not.toContain("taken back");
    expect(await sample.answerTo("ana")).toBe("earlier");
  });

  test("names the override that it replaced and cannot put back", async () => {
    const { user, client, status } = await userWithCallers("blocked", { olderDaemon });
    const { id } = await addTap(client, "override");
    expect((await user.run(...(await override("new")), "--detach")).stderr).toContain(`override ${id}`);
    expect((await status()).taps).toEqual([]);
  });

  test.each([true, false])("leaves `enable` as it was: %s", async (wasEnabled) => {
    const { sample, user, client } = await userWithCallers("blocked", { olderDaemon });
    if (wasEnabled) await client.call("enable", PRODUCTS);
    expect(await user.run("enable", "products")).toMatchObject(BLOCKED);
    expect(sample.isDiverted()).toBe(wasEnabled);
  });
});

test.each([
  [["products", "--via", "pod"], "too old to use --via pod"],
  [["deploy/worker"], "too old to take the requests of deployment/worker"],
])("a daemon from before routers is not asked to intercept %j", async (words, message) => {
  const { sample, user } = await userWithCallers("silent", { olderDaemon: true });
  const { code, stderr } = await user.run("intercept", ...words, "--to", "8000", "--unprivileged");
  expect([code, sample.isDiverted()]).toEqual([1, false]);
  expect(stderr).toContain(message);
  expect(stderr).toContain("devtunnel disconnect");
});
