import { readFileSync, writeFileSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import * as v from "valibot";
import { beforeEach, describe, expect, test } from "vitest";
import { inClusterTarget } from "../../../../src/shared/kube/client/in-cluster.ts";
import { loadKubeTarget } from "../../../../src/shared/kube/config/kubeconfig.ts";
import { KubeCredential, KubeTarget } from "../../../../src/shared/kube/config/target.ts";
import { certificateFor, serverIdentity } from "../../../support/certificates.ts";
import { scratchFolder } from "../../../support/folders.ts";
import { needs } from "../../../support/platform.ts";
import { until } from "../../../support/until.ts";
import { kubeconfig } from "../../config/kubeconfig.ts";
import { apiServer, clientOf, failureOf } from "../api-server.ts";

const V1 = "client.authentication.k8s.io/v1";

/** A plugin that is on the user's PATH only. `script` sees the number of its `run`, and may `print` a status. */
async function withPlugin(server, script, exec = {}) {
  const home = scratchFolder({
    runs: "",
    "ca.crt": serverIdentity.cert,
    "bin/login": `#!/usr/bin/env node
      const fs = require("node:fs"), log = process.env.HOME + "/runs";
      fs.appendFileSync(log, JSON.stringify({ ...JSON.parse(process.env.KUBERNETES_EXEC_INFO), pid: process.pid }) + "\\n");
      const run = fs.readFileSync(log, "utf8").trim().split("\\n").length;
      const print = (status) => console.log(JSON.stringify({ apiVersion: "${V1}", kind: "ExecCredential", status }));
      ${script}`,
    ".kube/config": kubeconfig({
      cluster: {
        server: server.target.server,
        "certificate-authority": "../ca.crt",
        extensions: [{ name: "client.authentication.k8s.io/exec", extension: { audience: 7 } }],
      },
      user: { exec: { apiVersion: V1, command: "login", interactiveMode: "IfAvailable", ...exec } },
    }),
  });
  const env = { HOME: home, PATH: [join(home, "bin"), dirname(process.execPath)].join(delimiter) };
  const target = v.parse(KubeTarget, JSON.parse(JSON.stringify(await loadKubeTarget({}, env))));
  const runs = () =>
    readFileSync(join(home, "runs"), "utf8")
      .split("\n")
      .filter(Boolean)
      .map((line) => JSON.parse(line));
  return { target, runs };
}

const accepting = (token) =>
  apiServer(({ headers }) => (headers.authorization === `Bearer ${token}` ? { ok: true } : [401, {}]));

describe("a credential plugin", () => {
  beforeEach(() => needs("sh"));

  test("gets its arguments, environment and the cluster's details", async () => {
    const server = await accepting("a b-c");
    const { target, runs } = await withPlugin(server, 'print({ token: process.argv[2] + "-" + process.env.TEAM })', {
      args: ["a b"],
      env: [{ name: "TEAM", value: "c" }],
      provideClusterInfo: true,
    });
    await clientOf(target).request("GET", "/");
    expect(runs()[0].spec).toEqual({
      interactive: false,
      cluster: {
        server: target.server,
        "certificate-authority-data": btoa(serverIdentity.cert),
        config: { audience: 7 },
      },
    });
  });

  test("runs once more for many requests whose token was revoked", async () => {
    const { target, runs } = await withPlugin(await accepting("t2"), 'print({ token: "t" + run })');
    const client = clientOf(target);
    const responses = await Promise.all(Array.from({ length: 10 }, () => client.request("POST", "/")));
    expect(responses).toEqual(Array(10).fill({ ok: true }));
    expect(runs()).toHaveLength(2);
  });

  test("is not run again when its new token is refused too", async () => {
    const server = await accepting("never");
    const { target, runs } = await withPlugin(server, 'print({ token: "t" + run })');
    const client = clientOf(target);
    for (const _ of [1, 2, 3]) await expect(client.request("GET", "/")).rejects.toMatchObject({ status: 401 });
    expect([runs().length, server.requests.length]).toEqual([2, 2]);
  });

  test("runs again before an expired token is sent", async () => {
    const server = await accepting("new");
    const { target } = await withPlugin(server, 'print({ token: "new", expirationTimestamp: "2999-01-01T00:00:00Z" })');
    const client = clientOf(target, { credential: { token: "old", expiresAt: Date.now() - 1 } });
    await client.request("GET", "/");
    expect(server.requests).toHaveLength(1);
    expect((await client.exportCredential()).expiresAt).toBe(Date.UTC(2999, 0));
  });

  test("need not run again in a process that was handed its result", async () => {
    const { target, runs } = await withPlugin(await accepting("t1"), 'print({ token: "t" + run })');
    const credential = v.parse(KubeCredential, JSON.parse(JSON.stringify(await clientOf(target).exportCredential())));
    await clientOf(target, { credential }).request("GET", "/");
    expect(runs()).toHaveLength(1);
  });

  test("has its prompt passed on while it waits, and ends with the client", async () => {
    const script = 'console.error("\\x1b[1mVisit https://login.test"); setTimeout(() => {}, 60_000)';
    const { target, runs } = await withPlugin(await accepting("t"), script);
    let prompt = "";
    const client = clientOf(target, { onPrompt: (text) => (prompt += text) });
    const stop = new AbortController();
    const waiting = failureOf(client.request("GET", "/", { signal: stop.signal }));
    await until(() => prompt === "Visit https://login.test\n");
    stop.abort();
    expect((await waiting).name).toBe("AbortError");
    client.close();
    await until(() => expect(() => process.kill(runs()[0].pid, 0)).toThrow() ?? true);
  });

  test("is done when it exits, though a browser that it started lives on", async () => {
    const script = `const browser = require("node:child_process").spawn(process.execPath, ["-e", "setTimeout(() => {}, 60_000)"], { stdio: "inherit" });
      browser.unref(); print({ token: String(browser.pid) })`;
    const { target } = await withPlugin(await accepting("t"), script);
    const { token } = await clientOf(target).exportCredential();
    expect(process.kill(Number(token))).toBe(true);
  });

  test("may give a client certificate", async () => {
    const { cert, key } = await certificateFor("ana");
    const server = await apiServer(({ socket }) => socket.getPeerCertificate().subject, { clientCa: cert });
    const { target } = await withPlugin(
      server,
      `print(${JSON.stringify({ clientCertificateData: cert, clientKeyData: key })})`,
    );
    expect(await clientOf(target).request("GET", "/")).toEqual({ CN: "ana" });
  });

  test.each([
    ["fails", 'console.error("SSO session expired"); process.exit(3)', {}, "ended with code 3: SSO session expired."],
    ["prints something else", 'console.log("secret")', {}, "printed no ExecCredential"],
    ["prints too much", 'console.log("x".repeat(2 << 20))', {}, "printed more than 1 MiB"],
    ["needs a terminal", "", { interactiveMode: "Always" }, "needs a terminal"],
    ["is missing", "", { command: "absent", installHint: "brew install\nabsent" }, "not found. brew install absent."],
  ])("that %s is explained", async (_, script, exec, words) => {
    const { target } = await withPlugin(await accepting("t"), script, exec);
    const { message, hint } = await failureOf(clientOf(target).request("GET", "/"));
    expect(`${message} ${hint}`).toContain(words);
    expect(message).not.toContain("secret");
  });
});

test("a pod follows its service account's token as it is rotated", async () => {
  const server = await accepting("second");
  const folder = scratchFolder({ token: "first\n", namespace: "tools\n", "ca.crt": serverIdentity.cert });
  const env = { KUBERNETES_SERVICE_HOST: "127.0.0.1", KUBERNETES_SERVICE_PORT: String(server.port) };
  const client = clientOf(inClusterTarget(env, folder));
  await expect(client.request("GET", "/")).rejects.toThrow("does not accept your credentials");
  writeFileSync(join(folder, "token"), "second\n");
  expect(await client.request("GET", "/")).toEqual({ ok: true });
  expect(client.target.namespace).toBe("tools");
  expect(inClusterTarget({ KUBERNETES_SERVICE_HOST: "fd00::1" }, folder).server).toBe("https://[fd00::1]:443");
});

test("impersonation travels in headers", async () => {
  const { target } = await apiServer(({ headers }) => headers);
  const impersonate = { user: "ana", uid: "7", groups: ["a", "b"], extra: { "acme.com/team": ["x"] } };
  expect(await clientOf({ ...target, impersonate }).request("GET", "/")).toMatchObject({
    "impersonate-user": "ana",
    "impersonate-uid": "7",
    "impersonate-group": "a, b",
    "impersonate-extra-acme.com%2fteam": "x",
  });
});

test.each([
  ["a token that would add a header", { token: "a\r\nx-extra: 1" }],
  ["a broken key", { certificate: { cert: { data: serverIdentity.cert }, key: { data: "broken" } } }],
])("%s is blamed on the credentials", async (_, user) => {
  const { target, requests } = await apiServer(() => ({}));
  await expect(clientOf({ ...target, user }).request("GET", "/")).rejects.toThrow("Cannot use the credentials");
  expect(requests).toEqual([]);
});
