import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { forbidden } from "../shared/kube/api-server.ts";
import { dial, refusingPort, tcpServer } from "../support/loopback.ts";
import { caller, flood, puppet } from "../support/streams.ts";
import { until } from "../support/until.ts";
import { cluster, pod } from "./setup.ts";

const greeter = (name) => tcpServer((socket) => socket.end(name));
const echo = () => tcpServer((socket) => socket.pipe(socket));
const greeting = async (port) =>
  text(
    (await dial(port)).on("end", function () {
      this.end();
    }),
  );

test("sessions are opened ahead and used again, and the pod sees only the user's connections", async () => {
  const [server, kube] = [await puppet(), await cluster([pod("a")])];
  const forward = await kube.forward([`:${server.port}`]);
  expect([kube.sessions, server.peers]).toEqual([["a"], []]);
  for (let index = 0; index < 20; index++) {
    const client = await caller(forward.port);
    (await server.peer(index)).send("hello");
    await client.receives("hello");
    client.socket.end();
    await client.ends();
  }
  expect(server.peers).toHaveLength(20);
  expect(kube.sessions.length).toBeLessThanOrEqual(4);
});

test.each([false, true])("megabytes pass unchanged both ways (older protocol: %s)", async (old) => {
  const forward = await (await cluster([pod("a")], { old })).forward([`:${await echo()}`]);
  const client = await caller(forward.port);
  const sent = Array.from({ length: 400_000 }, (_, index) => index).join(" ");
  client.send(sent);
  await until(() => client.text.length >= sent.length);
  expect(client.text === sent).toBe(true);
});

test.each([false, true])("a client that half-closes gets its response (older protocol: %s)", async (old) => {
  const server = await puppet();
  const forward = await (await cluster([pod("a")], { old })).forward([`:${server.port}`, `:${await greeter("x")}`]);
  const client = await caller(forward.port);
  client.socket.end("request");
  const peer = await server.peer();
  await peer.receives("request");
  // If the forward had passed the half-close on, it would have arrived by the time that another connection completes.
  await greeting(forward.ports[1]);
  peer.socket.end("response");
  expect([await client.ends(), client.text]).toEqual(["end", "response"]);
});

test("a stalled download holds up no other connection, and the pod sees its cancel", async () => {
  const server = await puppet();
  const forward = await (await cluster([pod("a")])).forward([`:${server.port}`, `:${await greeter("x")}`]);
  const stalled = await dial(forward.port);
  const peer = await server.peer();
  expect(await flood(peer.socket).stalled()).toBeLessThan(100 << 20);
  expect(await greeting(forward.ports[1])).toBe("x");
  stalled.resetAndDestroy();
  await peer.ends();
});

test("a refused connection is reset and explained, and others go on", async () => {
  const forward = await (await cluster([pod("a")])).forward([`:${await echo()}`, `:${await refusingPort()}`]);
  const open = await caller(forward.port);
  expect(await (await caller(forward.ports[1])).ends()).toBe("reset");
  expect(forward.logs).toEqual([expect.stringContaining("nothing listens there")]);
  open.send("still here");
  await open.receives("still here");
});

test("new connections wait for the next ready pod and its own named port, while open ones stay", async () => {
  const [first, second] = [await echo(), await greeter("b")];
  const kube = await cluster([pod("a", { port: first })]);
  const forward = await kube.forward([":http"]);
  const open = await caller(forward.port);
  await until(() => kube.isWatched() && forward.report().connections === 1);
  kube.update(pod("b", { port: second, ready: false }));
  kube.update(pod("a", { port: first, deleted: true }));
  await until(() => forward.report().state === "waiting");
  const held = greeting(forward.port);
  await until(() => forward.report().connections === 2);
  kube.update(pod("b", { port: second }));
  expect(await held).toBe("b");
  expect(forward.report()).toMatchObject({ state: "active", pod: "b" });
  open.send("still here");
  await open.receives("still here");
});

test("a lost link resets open connections, and new ones wait until it is back", async () => {
  const [server, kube] = [await puppet(), await cluster([pod("a")])];
  const forward = await kube.forward([`:${server.port}`, `:${await greeter("x")}`]);
  const open = await caller(forward.port);
  await server.peer();
  kube.refusal = [503, {}];
  for (const socket of kube.server.sockets) socket.destroy();
  expect(await open.ends()).toBe("reset");
  await until(() => forward.report().state === "offline");
  const held = greeting(forward.ports[1]);
  kube.refusal = undefined;
  expect(await held).toBe("x");
});

test("the start waits for a pod that is pending, but no longer than asked", async () => {
  const kube = await cluster([pod("a", { phase: "Pending", ready: false })]);
  await expect(kube.forward([":80"], { podRunningTimeout: "50ms" })).rejects.toThrow('"a" is Pending');
  const requests = kube.server.requests.length;
  const starting = kube.forward([":80"]);
  await until(() => kube.server.requests.slice(requests).some(({ query }) => query.has("watch")));
  kube.update(pod("a"));
  expect((await starting).report().pod).toBe("a");
});

test("a missing permission is reported at the start", async () => {
  const kube = await cluster([pod("a")]);
  kube.refusal = forbidden("list", "pods", "shop");
  await expect(kube.forward([":80"])).rejects.toThrow("may not list pods");
});

test("one busy port names the process that holds it, and leaves none of the others bound", async () => {
  const [free, busy] = [await refusingPort(), await echo()];
  const failure = await (await cluster([pod("a")])).forward([`${free}:80`, `${busy}:80`]).catch(String);
  expect(failure).toContain(`127.0.0.1:${busy}`);
  expect(failure).toContain(process.platform === "linux" ? `(pid ${process.pid}) holds` : "holds");
  await expect(dial(free)).rejects.toThrow("ECONNREFUSED");
});
