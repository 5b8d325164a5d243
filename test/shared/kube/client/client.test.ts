import { once } from "node:events";
import net from "node:net";
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { DEPLOYMENTS, SERVICES } from "../../../../src/shared/kube/objects.ts";
import { certificateFor } from "../../../support/certificates.ts";
import { listen, refusingPort } from "../../../support/loopback.ts";
import { until } from "../../../support/until.ts";
import { apiServer, clientOf, failureOf, faultyTcpProxy, forbidden, listOf, service } from "../api-server.ts";

describe("requests", () => {
  test("reads, writes and deletes over one reused connection", async () => {
    const { target, requests, sockets } = await apiServer(({ path }) =>
      path.endsWith("/gone") ? [404, {}] : service("a"),
    );
    const client = clientOf({ ...target, server: `${target.server}/k8s/c-1` });

    expect(await client.get(SERVICES, "shop", "a")).toMatchObject({ spec: { type: "ClusterIP" } });
    await client.create(SERVICES, "shop", { metadata: { name: "a" } });
    await client.patch(SERVICES, "shop", "a", { spec: { selector: null } });
    expect(await client.delete(DEPLOYMENTS, "shop", "a")).toBe(true);
    expect(await client.delete(SERVICES, "shop", "gone")).toBe(false);
    expect(await client.get(SERVICES, "shop", "gone")).toBeUndefined();

    expect(requests.slice(1, 4).map(({ method, path, query }) => `${method} ${path}?${query}`)).toEqual([
      "POST /k8s/c-1/api/v1/namespaces/shop/services?fieldManager=devtunnel",
      "PATCH /k8s/c-1/api/v1/namespaces/shop/services/a?fieldManager=devtunnel",
      "DELETE /k8s/c-1/apis/apps/v1/namespaces/shop/deployments/a?propagationPolicy=Background",
    ]);
    expect(requests[1].body).toEqual({ apiVersion: "v1", kind: "Service", metadata: { name: "a" } });
    expect(requests[2].headers["content-type"]).toBe("application/merge-patch+json");
    expect(sockets.size).toBe(1);
  });

  test("lists page by page, also compressed", async () => {
    const { target, requests } = await apiServer(({ query }, response) => {
      if (!query.has("continue")) return listOf([service("a")], { continue: "next+/=" });
      response.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync(JSON.stringify(listOf([service("b")]))));
    });
    const services = await clientOf(target).list(SERVICES, { labels: { app: ["a", "b"] } });
    expect(services.map(({ metadata }) => metadata.name)).toEqual(["a", "b"]);
    expect(Object.fromEntries(requests[1].query)).toEqual({
      labelSelector: "app in (a,b)",
      limit: "500",
      continue: "next+/=",
    });
  });

  test("asks about a subresource by its own field", async () => {
    const { target } = await apiServer(({ body }) => ({
      status: { allowed: body.spec.resourceAttributes.subresource === "exec" },
    }));
    const client = clientOf(target);
    expect(await client.can({ verb: "get", group: "", resource: "pods/exec" })).toBe(true);
    expect(await client.can({ verb: "get", group: "", resource: "pods" })).toBe(false);
  });

  test.each(["", ".", "..", "a/b"])("never sends the name %j, which would address something else", async (name) => {
    const { target, requests } = await apiServer(() => ({}));
    await expect(clientOf(target).delete(SERVICES, "shop", name)).rejects.toMatchObject({ code: "usage" });
    expect(requests).toEqual([]);
  });

  test("tries again when the server is busy", async () => {
    const { target, requests } = await apiServer(() => (requests.length === 1 ? [429, {}] : service("a")));
    expect(await clientOf(target).get(SERVICES, "shop", "a")).toBeDefined();
  });

  test("ends an open stream on its signal, and the rest on close", async () => {
    const { target, requests } = await apiServer(
      ({ path }, response) => void (path === "/log" && response.write("line")),
    );
    const client = clientOf(target);
    const stop = new AbortController();
    const log = await client.stream("/log", stop.signal);
    expect(String(await once(log, "data"))).toBe("line");
    stop.abort();
    await until(() => requests[0].socket.destroyed);

    const unanswered = failureOf(client.request("GET", "/never"));
    await until(() => requests.length === 2);
    client.close();
    expect((await unanswered).message).toContain("was closed");
  });
});

describe("refusals", () => {
  const failureFor = async (respond) =>
    failureOf(clientOf((await apiServer(respond)).target).create(SERVICES, "db", {}));

  test("a missing permission names the verb, resource and namespace", async () => {
    expect(await failureFor(() => forbidden("create", "services", "db"))).toMatchObject({
      status: 403,
      message: 'User "ana" may not create services in namespace "db".',
      hint: 'Ask an admin for a Role in "db" that allows "create" on services.',
    });
  });

  test("a bare 403 names them too", async () => {
    const { message } = await failureFor(() => [403, {}]);
    expect(message).toBe('The user of context "test" may not create services in namespace "db".');
  });

  test("a quota is not taken for a missing permission, and its words reach the terminal as plain text", async () => {
    const error = await failureFor(() => [403, { message: "exceeded quota:\n\u001b[31mservices=1" }]);
    expect(error.message).toBe('Cannot create services in namespace "db": exceeded quota: services=1.');
    expect(error.hint).toBeUndefined();
  });

  test("a login page is not taken for a response", async () => {
    const { message } = await failureFor((_, response) => void response.end("<html>Sign in</html>"));
    expect(message).toContain("does not respond like a Kubernetes API server");
  });
});

describe("an unreachable cluster", () => {
  test("is named with its context, server and cause", async () => {
    const server = `https://127.0.0.1:${await refusingPort()}`;
    expect(await failureOf(clientOf({ context: "dev", server, namespace: "a" }).list(SERVICES, {}))).toMatchObject({
      status: 0,
      message: `Cannot reach the cluster of context "dev" at ${server}: the connection was refused.`,
    });
  });

  test("a handshake that never ends meets the connect timeout", async () => {
    const server = `https://127.0.0.1:${await listen(net.createServer())}`;
    const client = clientOf({ context: "dev", server, namespace: "a" }, { timing: { connectMs: 50 } });
    await expect(client.list(SERVICES, {})).rejects.toThrow("no connection within 0.05 s");
    await expect(client.webSocket("/", "v4.channel.k8s.io")).rejects.toThrow("no connection within 0.05 s");
  });

  test("a response that never begins, or stalls, meets the response timeout", async () => {
    const { target } = await apiServer(({ path }, response) => void (path === "/stall" && response.write("{")));
    const client = clientOf(target, { timing: { responseMs: 300 } });
    await expect(client.request("GET", "/never")).rejects.toThrow("no response within");
    // On a slow machine, the deadline may come before the first byte.
    await expect.poll(() => client.request("GET", "/stall").catch(String)).toContain("the response stalled");
  });

  test("a certificate from another authority is refused, unless checking is off", async () => {
    const { target } = await apiServer(() => ({ ok: true }));
    const stranger = { ...target, ca: { data: (await certificateFor("other")).cert } };
    expect((await failureOf(clientOf(stranger).request("GET", "/"))).hint).toContain("certificates");
    expect(await clientOf({ ...target, ca: undefined, insecure: true }).request("GET", "/")).toEqual({ ok: true });
  });

  test("a read on a reused connection that died is repeated on a new one", async () => {
    const { target, port } = await apiServer(() => service("a"));
    const { server, cut } = await faultyTcpProxy(port);
    const client = clientOf({ ...target, server }, { timing: { reusedMs: 50 } });
    await Promise.all([1, 2, 3].map(() => client.get(SERVICES, "shop", "a")));
    cut();
    expect(await client.get(SERVICES, "shop", "a")).toBeDefined();
    expect(await client.patch(SERVICES, "shop", "a", {})).toBeDefined();
  });

  test("a write is never sent twice", async () => {
    const { target, requests } = await apiServer(({ method, socket }) =>
      method === "GET" ? {} : void socket.destroy(),
    );
    const client = clientOf(target);
    await client.request("GET", "/");
    await expect(client.create(SERVICES, "shop", {})).rejects.toThrow("the connection was cut");
    expect(requests.map(({ method }) => method)).toEqual(["GET", "POST"]);
  });
});
