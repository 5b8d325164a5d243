import { expect, test } from "vitest";
import { fetchGatewayDirectory } from "../../src/shared/tunnel/gateway-client.ts";
import { shop } from "../agent/setup.ts";
import { until } from "../support/until.ts";
import { relay, tunnelTo } from "./setup.ts";

test("each laptop reaches the agent for its cluster and namespace", async () => {
  const [staging, production, server] = await Promise.all([shop(), shop(), relay({ pathPrefix: "/dt" })]);
  const wide = await staging.addAgent({ namespace: "devtunnel", namespaces: "all" });
  await server.attach(staging.agent);
  await server.attach(wide, { serves: "all" });
  await server.attach(production.agent, { cluster: "production" });
  const token = server.issue("ana");
  const podFor = async (query) => (await tunnelTo(server, token, query)).welcome.pod;
  expect(await podFor({})).toBe(staging.agent.pod.metadata.name);
  expect(await podFor({ namespace: "db" })).toBe(wide.pod.metadata.name);
  expect(await podFor({ agent: "devtunnel" })).toBe(wide.pod.metadata.name);
  expect(await podFor({ cluster: "production" })).toBe(production.agent.pod.metadata.name);
  await expect(podFor({ cluster: "production", namespace: "db" })).rejects.toThrow("No agent for the namespace db");
  expect(server.logged).toContainEqual(
    expect.stringMatching(/^token ana: opened a tunnel to shop\/\S+ of staging, from 127/),
  );
});

test("a token opens and lists only its own clusters and namespaces", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  await server.attach(sample.agent, { serves: ["shop", "db"] });
  server.issue("away", { role: "agent", clusters: "away" });
  server.issue("secret", { role: "agent", clusters: "secret" });
  const token = server.issue("ana", { clusters: "staging,away", namespaces: "shop" });
  await expect(tunnelTo(server, token, { cluster: "secret" })).rejects.toThrow("not for the cluster secret");
  await expect(tunnelTo(server, token, { namespace: "db" })).rejects.toThrow("not for the namespace db");
  expect((await fetchGatewayDirectory({ url: server.url, token })).clusters).toMatchObject([
    { name: "away", agents: [] },
    { name: "staging", agents: [{ serves: ["shop"], answers: true }] },
  ]);
  await expect((await tunnelTo(server, token)).call("examine", { namespace: "db" })).rejects.toThrow(
    "token ana is not",
  );
});

test("a developer's token registers no agent, and an agent's opens no tunnel", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  const link = await server.attach(sample.agent, { token: server.issue("ana", { clusters: "staging" }) });
  expect(link.state.problem).toContain("cannot register an agent");
  const token = server.issue("agent", { role: "agent", clusters: "staging" });
  await expect(tunnelTo(server, token)).rejects.toThrow("is an agent's");
  await expect(fetchGatewayDirectory({ url: server.url, token })).rejects.toThrow("is an agent's");
});

test("an agent whose token is for one namespace can pose as no other's", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  const token = server.issue("db-agent", { role: "agent", clusters: "staging", namespaces: "db" });
  expect((await server.attach(sample.agent, { token })).state.problem).toContain("only for an agent within");
  await server.attach(await sample.addAgent({ namespace: "db", namespaces: "all" }), { token, serves: "all" });
  const ana = server.issue("ana");
  await expect(tunnelTo(server, ana)).rejects.toThrow("No agent for the namespace shop");
  expect((await tunnelTo(server, ana, { namespace: "db" })).welcome.namespaces).toEqual(["db"]);
});

test("revoking an agent's token ends the tunnels through it", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  const token = server.issue("agent", { role: "agent", clusters: "staging" });
  const link = await server.attach(sample.agent, { token });
  const { mux } = await tunnelTo(server, server.issue("ana"));
  server.revoke("agent");
  await mux.closed;
  await until(() => link.state.problem?.includes("revoked"));
});

test("while two pods of an agent overlap, new tunnels go to the one that stays, and old ones go on", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  const token = server.issue("ana");
  await server.attach(sample.agent);
  const old = await tunnelTo(server, token);
  const successor = await sample.addAgent();
  const link = await server.attach(successor);
  expect((await tunnelTo(server, token)).welcome.pod).toBe(successor.pod.metadata.name);
  expect(await old.dial("products", 80)).toBe("connected");
  expect((await fetchGatewayDirectory({ url: server.url, token })).clusters[0].agents).toHaveLength(1);

  link.leave();
  await until(async () => (await tunnelTo(server, token)).welcome.pod === sample.agent.pod.metadata.name);
});
