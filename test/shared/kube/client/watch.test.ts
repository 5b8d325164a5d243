import { expect, test } from "vitest";
import { SERVICES } from "../../../../src/shared/kube/objects.ts";
import { until } from "../../../support/until.ts";
import { apiServer, clientOf, forbidden, listOf, sendEvent, service } from "../api-server.ts";

async function watching(timing = {}) {
  const state = { items: [service("a"), service("b")], lists: 0, watches: [], onWatch: () => {} };
  const api = await apiServer(({ query }, response) => {
    if (!query.has("watch")) return ++state.lists && listOf(state.items);
    response.flushHeaders();
    state.watches.push({ response, from: query.get("resourceVersion") });
    return state.onWatch(response);
  });
  const client = clientOf(api.target, { timing });
  const stop = new AbortController();
  const changes = [];
  const store = await client.watch(
    SERVICES,
    { namespace: "shop" },
    ({ metadata }) => changes.push(metadata.name),
    stop.signal,
  );
  const { response } = await until(() => state.watches[0]);
  const names = () => store.items().map(({ metadata }) => metadata.name);
  return { state, client, store, changes, names, response, stop };
}

test("follows additions, changes and deletions, however the bytes are cut", async () => {
  const { store, changes, names, response } = await watching();
  const event = Buffer.from(`${JSON.stringify({ type: "ADDED", object: service("c", { labels: { by: "zoë" } }) })}\n`);
  for (const byte of event) response.write(Buffer.of(byte));
  sendEvent(response, "MODIFIED", service("a", { version: "3" }));
  sendEvent(response, "DELETED", service("b"));
  await until(() => changes.length === 3);
  expect([changes, names()]).toEqual([
    ["c", "a", "b"],
    ["a", "c"],
  ]);
  expect(store.get("shop", "c").metadata.labels).toEqual({ by: "zoë" });
});

test("goes on from the last bookmark, without listing, when the server ends a watch", async () => {
  const { state, response } = await watching({ steadyMs: 0 });
  sendEvent(response, "BOOKMARK", { metadata: { resourceVersion: "42" } });
  response.end();
  await until(() => state.watches[1]);
  expect([state.watches[1].from, state.lists]).toEqual(["42", 1]);
});

test.each([
  ["gets 410", {}, ({ response }) => sendEvent(response, "ERROR", { code: 410, message: "too old" })],
  ["goes silent", { silenceMs: 300 }, () => {}],
  ["is reset", {}, ({ response }) => response.destroy()],
  ["gets nonsense", {}, ({ response }) => response.write("<html>\n")],
  ["is told that the link changed", {}, ({ client }) => client.resync()],
])("lists again and reports only the differences when it %s", async (_, timing, fault) => {
  const watch = await watching(timing);
  watch.state.items = [service("a"), service("new")];
  fault(watch);
  await until(() => watch.changes.length > 0 && watch.store.problem === undefined);
  expect([watch.changes, watch.names()]).toEqual([
    ["new", "b"],
    ["a", "new"],
  ]);
});

test("says so while every watch is closed at once, still finds new objects, and recovers", async () => {
  const { state, store, response } = await watching({ steadyMs: 60_000 });
  state.onWatch = (next) => void next.end();
  response.end();
  await until(() => store.problem === "The watch failed: it was closed at once.");
  state.items = [service("new")];
  await until(() => store.get("shop", "new"));
  state.onWatch = () => {};
  await until(() => store.problem === undefined);
});

test("hangs up when its signal aborts", async () => {
  const { response, stop, state } = await watching();
  stop.abort();
  await until(() => response.destroyed);
  expect(state.lists).toBe(1);
});

test("rejects if the first list is refused", async () => {
  const { target } = await apiServer(() => forbidden("list", "services"));
  const watch = clientOf(target).watch(SERVICES, {}, () => {}, new AbortController().signal);
  await expect(watch).rejects.toThrow('User "ana" may not list services across the cluster.');
});
