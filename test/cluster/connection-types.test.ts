// Every connection type passes the same tests. All of them are connected to one agent at the same time.
import { readFile } from "node:fs/promises";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { hasSocksServer, RELAY_PREFIX, SOCKS_LOGIN, startEdge } from "./support/edge.ts";
import { BY_SELECTOR, expectRefusal, keyed, podOf } from "./support/expectations.ts";
import { kubectl } from "./support/kubectl.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { onLab } from "./support/settings.ts";
import { tokenHolder } from "./support/token-holder.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, service } from "./support/workloads.ts";

const namespace = new Namespace("types", "privileged");
const connected = new Map<string, { developer: Developer; key: string }>();
let admin: Developer;
let caller: Peer;
let edge: Awaited<ReturnType<typeof startEdge>>;
let exposed: { url: string; allowPlaintext: boolean };
let usersOwnToken: string;

const tokenCommand = (where: string, ...argv: string[]) => admin.run("token", ...argv, "--in", where);
const newToken = async (where: string, name: string, ...flags: string[]) =>
  (await tokenCommand(where, "create", name, ...flags)).stdout.trim();

const HOLDER_OF_TOKEN_FOR = {
  relay: (name: string, token: string) =>
    tokenHolder(namespace, name, { url: edge.relayUrl, cluster: "staging" }, token, edge.ca),
  agent: (name: string, token: string) => tokenHolder(namespace, name, exposed, token),
};

async function throughSocks(name: string, proxyAddress: string) {
  const url = `ws://devtunnel-agent.${namespace.name}.svc:8443`;
  const profile = { type: "ProxyAddress", proxyAddress, url, allowPlaintext: true };
  return tokenHolder(namespace, name, profile, await newToken("agent", name));
}

const CONNECTIONS = [
  { name: "forward", type: "PortForward", how: "by port-forward", make: (name) => namespace.developer(name) },
  {
    name: "relayed",
    type: "ControlPlaneProxy",
    how: "through nginx and a relay",
    make: async (name) =>
      HOLDER_OF_TOKEN_FOR.relay(name, await newToken("relay", name, "--namespaces", namespace.name)),
  },
  {
    name: "direct",
    type: "ControlPlaneProxy",
    how: "to a node port, with the user's own token",
    make: (name) => HOLDER_OF_TOKEN_FOR.agent(name, usersOwnToken),
  },
  {
    name: "socks",
    type: "ProxyAddress",
    how: "without a password",
    make: (name) => throughSocks(name, edge.socks.open),
  },
  {
    name: "login",
    type: "ProxyAddress",
    how: "with a password",
    make: (name) => throughSocks(name, `${SOCKS_LOGIN.user}:${SOCKS_LOGIN.password}@${edge.socks.withLogin}`),
  },
];

async function reaches(name: string) {
  const { key } = connected.get(name);
  return (await caller.request("http://products/", { headers: keyed(key) })).by === name;
}

const reconnectsOf = async (name: string) => (await connected.get(name).developer.status()).tunnel.reconnects;

async function recovers(name: string, reconnectsBefore: number) {
  const isBack = async () => {
    const { healthy, tunnel } = await connected.get(name).developer.status();
    return healthy && tunnel.reconnects > reconnectsBefore && (await reaches(name));
  };
  await until(isBack, { ...EVENTUALLY, what: `${name} to recover` });
}

describe.skipIf(!onLab)("every connection type (needs the lab's nginx image)", () => {
  beforeAll(async () => {
    await namespace.create(deployment("products"), deployment("reviews"));
    [admin, caller] = await Promise.all([namespace.developer("admin"), namespace.caller()]);
    const manifest = await admin.json("relay", "manifest", "-n", namespace.name, "--path-prefix", RELAY_PREFIX);
    await namespace.apply(manifest.items);
    const relay = `${(await namespace.get("service/devtunnel-relay")).spec.clusterIP}:8443`;
    const [token] = await Promise.all([
      newToken("relay", "staging-agent", "--role", "agent", "--clusters", "staging"),
      startEdge(namespace, relay).then((started) => (edge = started)),
      namespace.tokenWithRole("edit").then((own) => (usersOwnToken = own)),
    ]);
    await namespace.ready();
    const { profiles } = await admin.json(
      ...["agent", "install", "--expose", "nodePort", "--relay", edge.relayUrlInside],
      ...["--relay-token-file", await admin.write("agent.token", token)],
      ...["--relay-ca-file", await admin.write("ca.pem", edge.ca)],
    );
    expect(profiles[0].profile).toMatchObject({ cluster: "staging", namespace: namespace.name });
    exposed = { url: profiles[1].profile.url, allowPlaintext: true };
  });
  afterAll(() => namespace.close());

  describe("the contract", () => {
    test.concurrent.for(CONNECTIONS)(
      "$type $how: connect, names, intercept, status, reconnect",
      async (connection, { skip }) => {
        const { name, type } = connection;
        skip(type === "ProxyAddress" && !hasSocksServer, "microsocks is not installed");
        const developer = await connection.make(name);
        const key = await developer.connect();
        connected.set(name, { developer, key });

        const [outbound, local] = await Promise.all([developer.caller(), developer.serve()]);
        expect(await outbound.request("http://products/")).toMatchObject({ by: podOf("products") });
        await namespace.apply(service(`new-${name}`, { app: "products" }));
        const later = `http://new-${name}.${namespace.name}/`;
        await until(async () => (await outbound.request(later)).status === 200, EVENTUALLY);

        await developer.run("intercept", "products", "--to", local.http);
        expect(await reaches(name)).toBe(true);
        expect(await caller.request("http://products/")).toMatchObject({ by: podOf("products") });

        const status = await developer.status();
        const intercepts = [{ service: "products", key, via: "pod", state: "active", matched: 1 }];
        expect(status).toMatchObject({ healthy: true, type, namespace: namespace.name, intercepts });

        // Freezing the daemon imitates a sleeping laptop. Its request goes to the pods once the agent gives up on the
        // tunnel.
        process.kill(status.daemon.pid, "SIGSTOP");
        try {
          expect(await reaches(name)).toBe(false);
        } finally {
          process.kill(status.daemon.pid, "SIGCONT");
        }
        await recovers(name, status.tunnel.reconnects);
      },
    );
  });

  test("through a relay, an intercept by the selector works too", async () => {
    const { developer, key } = connected.get("relayed");
    await developer.run("intercept", "reviews", ...BY_SELECTOR, "--to", (await developer.serve()).http);
    expect(await caller.request("http://reviews/", { headers: keyed(key) })).toMatchObject({ by: "relayed" });
    expect(await caller.request("http://reviews/")).toMatchObject({ by: podOf("reviews") });
    await developer.run("leave", "reviews");
  });

  test("restarting the relay fails no unkeyed request, and needs no command", async () => {
    const before = await reconnectsOf("relayed");
    await caller.startLoad("http://products/");
    await namespace.kubectl("delete", "pod", "--selector", "devtunnel/role=relay");
    await recovers("relayed", before);
    expect((await caller.stopLoad()).failures).toEqual([]);
  });

  test("replacing the agent fails no unkeyed request, and every type finds its successor", async () => {
    const names = [...connected.keys()];
    const before = await Promise.all(names.map(reconnectsOf));
    const logged = await namespace.kubectl("logs", "deployment/devtunnel-agent");
    expect(logged).toMatch(/\(token relayed\): added the route products/);
    expect(logged).toMatch(/\(user system:serviceaccount:\S+:only-edit\): added the route products/);

    await caller.startLoad("http://products/");
    await namespace.kubectl("rollout", "restart", "deployment/devtunnel-agent");
    await namespace.kubectl("rollout", "status", "deployment/devtunnel-agent");
    await Promise.all(names.map((name, index) => recovers(name, before[index])));
    expect((await caller.stopLoad()).failures).toEqual([]);
  });

  describe("tokens", () => {
    test.concurrent.for(["relay", "agent"])(
      "the %s refuses a missing, wrong, expired or out-of-scope token",
      async (where) => {
        const [expired, elsewhere] = await Promise.all([
          newToken(where, "expired", "--expires", "1s"),
          newToken(where, "elsewhere", "--namespaces", "kube-system"),
        ]);
        const eve = await HOLDER_OF_TOKEN_FOR[where](`eve-${where}`, "");
        const connectWith = async (token: string) => {
          await eve.write("token", token);
          return eve.attempt("connect", "--unprivileged", "-n", namespace.name);
        };
        expectRefusal(await connectWith(""), 2, "There is no token");
        expectRefusal(await connectWith(`devtunnel_${"0".repeat(64)}`), 1, "is wrong");
        expectRefusal(await connectWith(elsewhere), 1, "not for the namespace");
        await until(async () => (await tokenCommand(where, "list")).stdout.includes("(expired)"), EVENTUALLY);
        expectRefusal(await connectWith(expired), 1, "expired");
        expect(await eve.status()).toMatchObject({ connected: false });
      },
    );

    test.concurrent.for(["relay", "agent"])("revoking at the %s ends a live session", async (where) => {
      const name = `gone-${where}`;
      const token = await newToken(where, name);
      const developer = await HOLDER_OF_TOKEN_FOR[where](name, token);
      connected.set(name, { developer, key: await developer.connect() });
      await developer.run("intercept", "products", "--to", (await developer.serve()).http);
      expect(await reaches(name)).toBe(true);

      await tokenCommand(where, "revoke", name);
      await until(async () => (await developer.status()).tunnel.reason?.includes("revoked"), EVENTUALLY);
      expect(await reaches(name)).toBe(false);
      const status = await developer.status();
      const traces = await Promise.all([
        readFile(status.daemon.log, "utf8"),
        readFile(`/proc/${status.daemon.pid}/cmdline`, "utf8"),
        namespace.kubectl("logs", `deployment/devtunnel-${where}`),
        namespace.kubectl("get", "configmap", `devtunnel-${where}-tokens`, "--output", "json"),
      ]);
      expect(JSON.stringify([status, traces])).not.toContain(token);
    });

    test.concurrent("a cluster token gets in only if it may port-forward to the agent", async () => {
      const viewer = await HOLDER_OF_TOKEN_FOR.agent("viewer", await namespace.tokenWithRole("view"));
      expectRefusal(await viewer.attempt("connect", "--unprivileged"), 1, "may not port-forward");
      await viewer.write("token", "not.a.token");
      expectRefusal(await viewer.attempt("connect", "--unprivileged"), 1, "does not accept the token");
    });

    test.concurrent("a token for one namespace dials its pods, and nothing beyond it", async () => {
      const outbound = await connected.get("relayed").developer.caller();
      const [pod] = (await namespace.get("pods", "--selector", "app=products")).items;
      const byAddress = `http://${pod.status.podIP}:${pod.spec.containers[0].ports[0].containerPort}/`;
      expect(await outbound.request(byAddress)).toMatchObject({ by: pod.metadata.name });

      const other = new Namespace("beyond");
      await kubectl(["create", "namespace", other.name]);
      try {
        const alias = { type: "ExternalName", externalName: `hidden.${other.name}.svc.cluster.local` };
        await namespace.apply({ apiVersion: "v1", kind: "Service", metadata: { name: "alias" }, spec: alias });
        await other.apply(service("hidden"));
        const { clusterIP } = (await other.get("service/hidden")).spec;
        for (const host of [`hidden.${other.name}.svc`, clusterIP, "alias"]) {
          const failure = () => outbound.request(`http://${host}/`).catch(String);
          await until(async () => /NotAllowed/.test(await failure()), { ...EVENTUALLY, what: `${host} to be refused` });
        }
      } finally {
        await other.close();
      }
    });

    test.concurrent("without a kubeconfig, cluster list works and agent logs says what it lacks", async () => {
      const { developer } = connected.get("relayed");
      const listed = { profile: "shared", cluster: "staging", answers: true, agent: { serves: [namespace.name] } };
      expect((await developer.json("cluster", "list")).clusters).toMatchObject([listed]);
      expect((await admin.json("cluster", "list")).clusters).toMatchObject([{ type: "PortForward", answers: true }]);
      expectRefusal(await developer.attempt("agent", "logs"), 1, "needs Kubernetes credentials");
    });

    test.concurrent("a wrong password for the proxy is named as such", async ({ skip }) => {
      skip(!hasSocksServer, "microsocks is not installed");
      const developer = await throughSocks("mistyped", `${SOCKS_LOGIN.user}:hunter2@${edge.socks.withLogin}`);
      const outcome = await developer.attempt("connect", "--unprivileged", "--verbose");
      expect(outcome).toMatchObject({ code: 1, stderr: expect.stringContaining("does not accept the user name") });
      expect(outcome.stderr).not.toContain("hunter2");
    });
  });
});
