import { delimiter, join } from "node:path";
import { describe, expect, test } from "vitest";
import { loadKubeTarget } from "../../../../src/shared/kube/config/kubeconfig.ts";
import { scratchFolder } from "../../../support/folders.ts";
import { kubeconfig } from "../../config/kubeconfig.ts";
import { failureOf } from "../api-server.ts";

const load = (config, flags = {}) => loadKubeTarget(flags, { HOME: scratchFolder({ ".kube/config": config }) });
const exec = { apiVersion: "client.authentication.k8s.io/v1beta1", command: "./login", args: [30], env: null };

describe("several files", () => {
  function files() {
    const folder = scratchFolder({
      empty: "",
      "a/config": { clusters: kubeconfig({ cluster: { server: "https://first.test" } }).clusters, users: null },
      "b/config": kubeconfig({ cluster: { "tls-server-name": "second" }, user: { tokenFile: "token" } }),
      "c/config": kubeconfig({ name: "prod", context: { namespace: "shop" }, user: { exec } }),
    });
    const names = ["missing", "empty", "a/config", "b/config", "a/config", "c/config"];
    return { folder, env: { KUBECONFIG: `${names.map((name) => join(folder, name)).join(delimiter)}${delimiter}` } };
  }

  test("the first to have a name wins it whole, and paths start from its own file", async () => {
    const { folder, env } = files();
    expect(await loadKubeTarget({}, env)).toEqual({
      context: "dev",
      server: "https://first.test",
      namespace: "default",
      insecure: false,
      user: { tokenFile: join(folder, "b/token") },
    });
    expect(await loadKubeTarget({ context: "prod" }, env)).toMatchObject({
      namespace: "shop",
      user: { exec: { command: join(folder, "c/login"), args: ["30"], interactiveMode: "IfAvailable" } },
    });
  });

  test("a named file is read alone, and must exist", async () => {
    const { folder, env } = files();
    const target = await loadKubeTarget({ kubeconfig: join(folder, "b/config"), namespace: "db" }, env);
    expect(target).toMatchObject({ server: "https://dev.test:6443", namespace: "db" });
    await expect(loadKubeTarget({ kubeconfig: join(folder, "missing") }, env)).rejects.toThrow("does not exist");
  });

  test("a misspelt context gets the nearest", async () => {
    const error = await failureOf(loadKubeTarget({ context: "prdo" }, files().env));
    expect(error).toMatchObject({ code: "usage", hint: 'Did you mean "prod"?' });
  });
});

test("of files that were joined into one, the last counts", async () => {
  const yaml = (name) =>
    Object.entries(kubeconfig({ name }))
      .map(([key, value]) => `${key}: ${JSON.stringify(value)}\n`)
      .join("");
  expect((await load(yaml("one") + yaml("two"))).context).toBe("two");
  expect((await load(`${yaml("one")}---\n${yaml("two")}`)).context).toBe("one");
});

test("a token keeps a plugin from running", async () => {
  expect((await load(kubeconfig({ user: { token: "t", exec } }))).user).toEqual({ token: "t" });
});

test("the oidc provider's id-token is the token", async () => {
  const user = { "auth-provider": { name: "oidc", config: { "id-token": "jwt" } }, as: "ana", "as-groups": ["dev"] };
  expect(await load(kubeconfig({ user }))).toMatchObject({
    user: { token: "jwt" },
    impersonate: { user: "ana", groups: ["dev"] },
  });
});

test("a server without TLS gets no credentials", async () => {
  const target = await load(kubeconfig({ cluster: { server: "localhost:8001" }, user: { token: "t" } }));
  expect(target).toEqual({ context: "dev", server: "http://localhost:8001", namespace: "default" });
});

test.each([
  [{ context: { cluster: "dve" } }, /config:\d+: context "dev" names the cluster "dve", which is not defined/],
  [{ context: { user: "nobody" } }, /names the user "nobody"/],
  [{ cluster: { server: "" } }, /config:7: cluster "dev" has no valid server/],
  [{ cluster: { "proxy-url": "ftp://proxy.test" } }, /proxy-url/],
  [{ cluster: { "certificate-authority-data": "DATA+OMITTED" } }, /not a PEM file/],
  [{ cluster: { "certificate-authority": "ca", "insecure-skip-tls-verify": true } }, /also skips checking/],
  [{ user: { "client-certificate": "me.crt" } }, /no client-key/],
  [{ user: { "as-groups": ["dev"] } }, /has no "as"/],
  [{ user: { "auth-provider": { name: "gcp" } } }, /Kubernetes has removed/],
  [{ user: { exec: { ...exec, apiVersion: "client.authentication.k8s.io/v1alpha1" } } }, /v1alpha1/],
])("%j is refused with its place", async (parts, message) => {
  await expect(load(kubeconfig(parts))).rejects.toMatchObject({
    code: "usage",
    message: expect.stringMatching(message),
  });
});

test("without any kubeconfig, it says where it looked", async () => {
  const HOME = scratchFolder();
  await expect(loadKubeTarget({}, { HOME })).rejects.toThrow(
    `Found no Kubernetes context in ${join(HOME, ".kube/config")}.`,
  );
});
