// Runs the example in docs/guides/plugins.md. The lab can pull no image, so PostgreSQL is the machine's, by hostPath.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { parse } from "yaml";
import type { Developer } from "./support/developer.ts";
import { Namespace } from "./support/namespace.ts";
import { apply, everything } from "./support/sandbox-files.ts";
import { onLab } from "./support/settings.ts";
import { deployment } from "./support/workloads.ts";

const ROOT = "/usr/lib/postgresql";
const version = existsSync(ROOT)
  ? readdirSync(ROOT).find((each) => existsSync(`${ROOT}/${each}/bin/initdb`))
  : undefined;
const isPossible = onLab && version !== undefined;
if (!isPossible) console.warn("Skipped the plugin example: it needs the lab, and Debian's package postgresql.");

const IMAGE = "node:22-alpine";
const LIBRARIES = `/usr/lib/${process.arch === "arm64" ? "aarch64" : "x86_64"}-linux-gnu`;
const FOLDERS = { programs: ROOT, data: "/usr/share/postgresql", zones: "/usr/share/zoneinfo", libraries: LIBRARIES };

const [pluginText, sandboxText] = [
  ...readFileSync("docs/guides/plugins.md", "utf8").matchAll(/```yaml\n(.*?)```/gs),
].map(([, text]) => text);

function withPostgres(pod) {
  const [container] = pod.containers;
  const folders = Object.entries(FOLDERS);
  pod.volumes = [...(pod.volumes ?? []), ...folders.map(([name, path]) => ({ name, hostPath: { path } }))];
  container.volumeMounts = [
    ...(container.volumeMounts ?? []),
    ...folders.map(([name, path]) => ({
      name,
      mountPath: name === "libraries" ? "/host-libraries" : path,
      readOnly: true,
    })),
  ];
  container.env = [
    ...(container.env ?? []),
    { name: "PATH", value: `${ROOT}/${version}/bin:/usr/local/bin:/usr/bin:/bin` },
    { name: "LD_LIBRARY_PATH", value: "/host-libraries" },
  ];
  return pod;
}

const SERVER = `set -e
echo secret >/tmp/password
initdb -D /tmp/data -U postgres --pwfile /tmp/password --auth-host scram-sha-256 --auth-local trust --no-sync --no-locale
echo "host all all all scram-sha-256" >>/tmp/data/pg_hba.conf
exec postgres -D /tmp/data -k /tmp -h '*' -F`;

function server() {
  const labels = { app: "postgres" };
  const container = {
    name: "postgres",
    image: IMAGE,
    command: ["sh", "-c", SERVER],
    readinessProbe: { exec: { command: ["pg_isready", "-h", "/tmp"] }, periodSeconds: 2, timeoutSeconds: 10 },
    volumeMounts: [{ name: "users", mountPath: "/etc/passwd", subPath: "passwd" }],
  };
  const volumes = [{ name: "users", configMap: { name: "users" } }];
  const spec = withPostgres({
    securityContext: { runAsUser: 1000 },
    terminationGracePeriodSeconds: 1,
    containers: [container],
    volumes,
  });
  const object = (kind, name, rest) => ({ apiVersion: "v1", kind, metadata: { name, labels }, ...rest });
  return [
    object("ConfigMap", "users", { data: { passwd: "postgres:x:1000:1000::/tmp:/bin/sh\n" } }),
    object("Secret", "postgres", { stringData: { password: "secret" } }),
    object("Service", "postgres", { spec: { selector: labels, ports: [{ port: 5432 }] } }),
    object("Pod", "postgres", { spec }),
  ];
}

describe.skipIf(!isPossible)("the documented plugin, on a real PostgreSQL", () => {
  const namespace = new Namespace("plugins");
  const psql = async (address, sql) =>
    (await namespace.kubectl("exec", "postgres", "--", "psql", "-At", address, "-c", sql)).trim();
  const asAdmin = (sql, database = "postgres") => psql(`host=/tmp user=postgres dbname=${database}`, sql);
  const databasesAndUsers = () =>
    asAdmin("SELECT datname FROM pg_database UNION ALL SELECT usename FROM pg_user ORDER BY 1");
  let ci: Developer;
  let before: unknown;
  const sandboxFile = (text) =>
    ci.write("pull-request.yaml", text.replace("namespace: shop", `namespace: ${namespace.name}`));

  beforeAll(async () => {
    await namespace.create(deployment("products"));
    await namespace.kubectl("label", "namespace", namespace.name, "pod-security.kubernetes.io/enforce-");
    await namespace.apply(server());
    ci = await namespace.developer("ci", { token: await namespace.tokenWithRole("admin") });
    const plugin = parse(pluginText);
    plugin.spec.runner = {
      image: IMAGE,
      podTemplateOverlay: { spec: withPostgres(parse(plugin.spec.runner.podTemplateOverlay).spec) },
    };
    await Promise.all([ci.run("agent", "install"), apply(ci, "plugin", plugin)]);
    await namespace.ready();
    await asAdmin("CREATE DATABASE shop_seed");
    await asAdmin("CREATE TABLE products AS SELECT 'teapot' AS name", "shop_seed");
    before = await Promise.all([everything(namespace), databasesAndUsers()]);
  }, 400_000);
  afterAll(() => namespace.close());

  test("gives a fork its own database, and drops it with the sandbox", async () => {
    await ci.run("sandbox", "apply", "-f", await sandboxFile(sandboxText), "--set", "pr=482");
    const [fork] = (await namespace.get("pods", "--selector", "devtunnel/role=fork")).items;
    const url = (await namespace.kubectl("exec", fork.metadata.name, "--", "sh", "-c", 'echo "$DATABASE_URL"')).trim();
    await psql(url, "INSERT INTO products VALUES ('kettle')");
    expect(await psql(url, "SELECT name FROM products")).toBe("teapot\nkettle");
    expect(await asAdmin("SELECT name FROM products", "shop_seed")).toBe("teapot");
    expect(JSON.stringify(await namespace.get("services,deployments,jobs,pods,configmaps"))).not.toContain(
      new URL(url).password,
    );

    await ci.run("sandbox", "delete", "pr-482");
    expect(await Promise.all([everything(namespace), databasesAndUsers()])).toEqual(before);
  }, 400_000);

  test("shows why a create step failed, and its delete step removes the user that it had made", async () => {
    const file = await sandboxFile(sandboxText.replace("shop_seed", "absent"));
    const { code, stderr } = await ci.attempt("sandbox", "apply", "-f", file, "--set", "pr=483");
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/create step copy of db failed: .*"absent" does not exist/),
    ]);
    expect(await Promise.all([everything(namespace), databasesAndUsers()])).toEqual(before);
  }, 400_000);
});
