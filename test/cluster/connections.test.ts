// A failure on one connection affects no other connection, on each path through a router or the agent.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR, keyed, podOf } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import { POD_PORTS } from "./support/peer/ports.ts";
import type { Peer } from "./support/peer.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, PORT } from "./support/workloads.ts";

/** The most that the kernel's buffers and the tunnel's window may hold of a gigabyte that nobody reads. */
const MAX_BUFFERED = 100 << 20;
const NOTHING_LISTENS = { name: "http-closed", port: 82, targetPort: 8082 };
/** A port that no unprivileged program can be listening on. */
const CLOSED_LOCALLY = "127.0.0.1:1";

const namespace = new Namespace("connections", "privileged");
let ana: Developer;

beforeAll(async () => {
  await namespace.create(
    deployment("plain", { ports: [PORT.http, PORT.lines, NOTHING_LISTENS] }),
    deployment("mine", { ports: [PORT.http, PORT.lines, { ...NOTHING_LISTENS, targetPort: POD_PORTS.h2 }] }),
    deployment("selected", { ports: [PORT.http, PORT.lines, { ...NOTHING_LISTENS, targetPort: "web" }] }),
  );
  ana = await namespace.developer("ana");
  const [local] = await Promise.all([ana.serve(), ana.connect()]);
  for (const target of [["mine"], ["selected", ...BY_SELECTOR]]) {
    const intercept = (...flags: string[]) => ana.run("intercept", ...target, "--key", "ana", ...flags);
    await intercept("--port", `80=${local.http}`, "--port", `82=${CLOSED_LOCALLY}`);
    await intercept("--port", `7000=${local.lines}`, "--all");
  }
  expect((await ana.json("list")).diversions).toMatchObject([
    { service: "mine", via: "pod" },
    { service: "selected", via: "selector" },
  ]);
});
afterAll(() => namespace.close());

const outbound = { flow: "from the laptop to a pod", host: "plain", headers: {}, by: podOf("plain") };
const inbound = [
  { flow: "from a pod, by a router, to the laptop", host: "mine", headers: keyed("ana"), by: "ana" },
  { flow: "from a pod, by the selector, to the laptop", host: "selected", headers: keyed("ana"), by: "ana" },
];
const passing = [
  { flow: "from a pod, past a router, to a pod", host: "mine", headers: {}, by: podOf("mine") },
  { flow: "from a pod, past the agent, to a pod", host: "selected", headers: {}, by: podOf("selected") },
];
const callerFor = (flow: string) => (flow === outbound.flow ? ana.caller() : namespace.caller());

describe.each([outbound, ...inbound])("TCP $flow", ({ flow, host, by }) => {
  let caller: Peer;
  beforeAll(async () => {
    caller = await callerFor(flow);
  });

  test("a reset and a refused connection leave a third one open", async () => {
    const [kept, doomed] = [await caller.openLines(`${host}:7000`), await caller.openLines(`${host}:7000`)];
    await expect(caller.say(doomed.id, "reset")).rejects.toThrow("ECONNRESET");
    const refused = caller.request(`http://${host}:82/`, { headers: keyed("ana") });
    if (flow === outbound.flow) await expect(refused).rejects.toThrow("ConnectionRefused");
    else expect(await refused).toEqual({ status: 502, text: expect.stringContaining(CLOSED_LOCALLY) });

    expect((await caller.say(kept.id, "still-here")).split(" ")).toEqual([by, "still-here"]);
    expect((await ana.status()).tunnel.reconnects).toBe(0);
  });

  test("a response that comes seconds after the client shut its write side arrives whole", async () => {
    const [, padding, last] = (await caller.exchange(`${host}:7000`, "later\n")).split("\n");
    expect([padding?.length, last?.split(" ")]).toEqual([1 << 20, [by, "done"]]);
  });
});

describe.each([outbound, ...inbound, ...passing])("HTTP $flow", ({ flow, host, headers, by }) => {
  const origin = `http://${host}`;
  let caller: Peer;
  beforeAll(async () => {
    caller = await callerFor(flow);
  });

  test("a request that the server resets fails alone", async () => {
    const slow = caller.request(`${origin}/later`, { headers });
    const reset = await caller.request(`${origin}/reset`, { headers }).then(({ status }) => status, String);
    expect(String(reset)).toMatch(/^502$|ECONNRESET|socket hang up/);
    expect(await slow).toMatchObject({ status: 200, by, last: true });
  });

  test("a response that comes seconds after the client shut its write side arrives whole", async () => {
    const lines = Object.entries({ host, ...headers }).map(([name, value]) => `${name}: ${value}\r\n`);
    const response = await caller.exchange(`${host}:80`, `GET /later HTTP/1.0\r\n${lines.join("")}\r\n`);
    const { padding, ...rest } = JSON.parse(response.slice(response.indexOf("\r\n\r\n")));
    expect({ ...rest, length: padding.length }).toEqual({ by, last: true, length: 1 << 20 });
  });

  test.each(["download", "upload"] as const)(
    "a stalled 1 GB %s is not buffered and holds up nobody, and the server sees its client killed",
    async (direction) => {
      const id = `${host}-${direction}`;
      const get = (path: string) => caller.request(`${origin}${path}?id=${id}`, { headers });
      const stalled = await callerFor(flow);
      const sent = await stalled.stall(direction, origin, id, headers);
      expect(sent).toBeGreaterThan(0);
      expect(sent).toBeLessThan(MAX_BUFFERED);

      const others = await Promise.all(Array.from({ length: 20 }, () => get("/transfer")));
      for (const other of others) expect(other).toMatchObject({ by, transfer: { cancelled: false } });

      await stalled.close();
      // As with plain TCP, the end of an upload waits behind the bytes that the server has yet to read.
      if (direction === "upload") await get("/resume");
      await expect.poll(async () => (await get("/transfer")).transfer.cancelled, EVENTUALLY).toBe(true);
      expect((await get("/transfer")).transfer.bytes).toBeLessThan(MAX_BUFFERED);
    },
  );
});
