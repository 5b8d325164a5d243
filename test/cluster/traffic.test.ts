import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { readStoredMessage } from "../../src/cli/traffic/recording/message.ts";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { keyed, podOf, STRATEGIES } from "./support/expectations.ts";
import { running } from "./support/foreground.ts";
import { launchKubectl } from "./support/kubectl.ts";
import { Namespace } from "./support/namespace.ts";
import { POD_PORTS } from "./support/peer/ports.ts";
import type { Peer } from "./support/peer.ts";
import { isDirect } from "./support/routers.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, PORT } from "./support/workloads.ts";

const namespace = new Namespace("traffic", "privileged");
const APP = "/peer/app.mjs";
const MB = 1 << 20;
const QUICK = "--no-check-callers";
let caller: Peer;
let ana: Developer;

function link(name, settings = {}) {
  const [workload, service] = deployment(name);
  const { spec } = workload.spec.template;
  const env = Object.entries({ PORT: String(POD_PORTS.http), ...settings }).map(([name, value]) => ({ name, value }));
  Object.assign(spec.containers[0], { command: ["node", APP, "serve"], env });
  spec.volumes[0].configMap.name = "app";
  return [workload, service];
}

beforeAll(async () => {
  const data = { "app.mjs": readFileSync(new URL("support/traffic-app.mjs", import.meta.url), "utf8") };
  await namespace.create(
    { apiVersion: "v1", kind: "ConfigMap", metadata: { name: "app" }, data },
    link("frontend", { NEXT: "products", PASS_ON: "baggage,x-devtunnel-key" }),
    link("products", { NEXT: "reviews" }),
    link("reviews"),
    deployment("shop", { ports: [PORT.http, PORT.grpc] }),
  );
  [caller, ana] = await Promise.all([namespace.caller(), namespace.developer("ana")]);
});
afterAll(() => namespace.close());

async function record(service, ...flags) {
  const folder = join(ana.home, service);
  const command = running(ana.start("traffic", "record", service, "--all", "--clean", "--out-dir", folder, ...flags));
  await command.prints("Ctrl-C");
  const entries = () =>
    readFileSync(join(folder, "meta.jsons"), "utf8")
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const digestOf = (entry, side) => {
    const hash = createHash("sha256");
    for (const block of readStoredMessage(folder, entry, side).body()) hash.update(block);
    return hash.digest("hex");
  };
  return { command, folder, entries, digestOf };
}

const strategiesInUse = async () => (await ana.json("list")).diversions.map(({ via }) => via);

async function expectRestored() {
  expect((await namespace.get("service/shop")).spec.selector.app).toBe("shop");
  await until(() => isDirect(caller, "shop"), EVENTUALLY);
}

/** A pod sends `reviews` random bytes, and gets them back. */
function echo() {
  const child = launchKubectl(
    "--namespace",
    namespace.name,
    "exec",
    "--stdin",
    "deploy/frontend",
    "--",
    "node",
    APP,
    "echo",
    "http://reviews/echo",
  );
  const output = text(child.stdout);
  return {
    send: (megabytes) => child.stdin.write(`${megabytes}\n`),
    async end() {
      child.stdin.end();
      return JSON.parse(await output);
    },
  };
}

/** The most memory that the agent and the daemon have ever had, in megabytes. */
async function peaks(daemon) {
  const most = (status) => Math.max(...[...status.matchAll(/VmHWM:\s*(\d+)/g)].map(([, kb]) => Number(kb) >> 10));
  const agent = await namespace.kubectl(
    "exec",
    "deploy/devtunnel-agent",
    "--",
    "sh",
    "-c",
    "cat /proc/[0-9]*/status || true",
  );
  return { agent: most(agent), daemon: most(readFileSync(`/proc/${daemon}/status`, "utf8")) };
}

test.for(STRATEGIES)("via $via, record needs no connect, passes gRPC unharmed, and leaves no daemon", async (way) => {
  const { command, entries, folder } = await record("shop", "--yes", ...way.flags);
  expect(await strategiesInUse()).toEqual([way.via]);
  const messages = Array.from({ length: 200 }, (_, index) => `${index}`.padEnd(20_000, "x"));
  const { responses, code, trailer } = await caller.grpcChat("shop:9090", { authorization: "s3cret" }, messages);
  expect([code, responses]).toEqual([0, messages.map((message) => `${trailer} ${message}`)]);
  expect(await command.stop()).toBe(0);

  const [entry] = entries();
  expect(entry).toMatchObject({ grpcStatus: 0, request: { bodyBytes: 200 * 20_005, masked: ["authorization"] } });
  expect([entry.request.cut, entry.response.cut]).toEqual([undefined, undefined]);
  expect(readStoredMessage(folder, entry, "response").trailers).toContainEqual(["served-by", trailer]);
  expect((await ana.status()).connected).toBe(false);
  await expectRestored();
});

describe("while connected", () => {
  let key: string;
  beforeAll(async () => {
    key = await ana.connect();
  });

  test.skipIf(process.platform !== "linux")(
    "100 MB bodies pass unharmed while recorded, with flat memory",
    { timeout: 300_000 },
    async () => {
      const [{ command, entries, folder, digestOf }, { daemon }] = await Promise.all([
        record("reviews", QUICK),
        ana.status(),
      ]);
      const before = await peaks(daemon.pid);

      // At a pace that the tunnel keeps up with, all of it is recorded.
      const paced = echo();
      const onDisk = () => {
        const file = join(folder, readdirSync(folder).find((name) => /^\d/.test(name)) ?? "none", "response");
        return existsSync(file) ? statSync(file).size : 0;
      };
      for (let sent = 5; sent <= 100; sent += 5) {
        paced.send(5);
        await until(() => onDisk() >= (sent - 1) * MB, { ...EVENTUALLY, interval: 20 });
      }
      const whole = await paced.end();
      const [first] = await until(() => entries().length === 1 && entries());
      expect([whole.received, digestOf(first, "request"), digestOf(first, "response")]).toEqual(
        Array(3).fill(whole.sent),
      );

      // At the cluster's own speed the caller is not held back, and what the recording lacks is marked.
      const fast = echo();
      fast.send(100);
      const { sent, received } = await fast.end();
      expect(received).toBe(sent);
      const [, second] = await until(() => entries().length === 2 && entries(), EVENTUALLY);
      for (const side of ["request", "response"]) {
        expect(second[side].cut).toBe(digestOf(second, side) === sent ? undefined : "backlog");
      }

      // 400 MB have passed.
      const after = await peaks(daemon.pid);
      expect(after.agent - before.agent).toBeLessThan(100);
      expect(after.daemon - before.daemon).toBeLessThan(100);
      expect(await command.stop()).toBe(0);
    },
  );

  test.for(STRATEGIES)(
    "via $via, trace names the one service of three that drops the key, also under load",
    async (way) => {
      const trace = async () => {
        const { code, stdout } = await ana.attempt(
          "trace",
          "http://frontend/",
          "--through",
          "frontend,products,reviews",
          "-o",
          "json",
          QUICK,
          ...way.flags,
        );
        return { code, ...JSON.parse(stdout) };
      };
      const [frontend, products, reviews] = ["frontend", "products", "reviews"].map(
        (name) => `${name}.${namespace.name}`,
      );
      const quiet = await trace();
      expect(quiet.hops.map(({ service, hasKey }) => [service, hasKey])).toEqual([
        [frontend, true],
        [products, true],
        [reviews, false],
      ]);
      expect(quiet).toMatchObject({ code: 1, drops: [{ by: products, to: reviews }], doubts: [] });

      await caller.startLoad("http://frontend/");
      const { drops, doubts } = await trace();
      expect((await caller.stopLoad()).failures).toEqual([]);
      expect([...drops, ...doubts]).toMatchObject([{ by: products, to: reviews }]);
    },
  );

  test.for(STRATEGIES)(
    "via $via, an override responds or falls through with the body, beside a mirror",
    async (way) => {
      const local = await ana.serve();
      const post = (path) =>
        caller.request(`http://shop${path}`, { method: "POST", headers: keyed(key), body: "kept" });
      const override = (...flags) =>
        ana.run("override", "shop", "--port", "http", "--with", local.http, "--detach", QUICK, ...flags);
      await ana.run("intercept", "shop", "--port", `http=${local.http}`, "--mirror", QUICK, ...way.flags);
      expect(await strategiesInUse()).toEqual([way.via]);
      await override();
      expect(await post("/")).toMatchObject({ by: podOf("shop"), body: "kept" });
      await override("--except-status", "404");
      expect(await post("/")).toMatchObject({ by: "ana", body: "kept" });
      expect((await ana.status()).taps).toMatchObject([
        { kind: "mirror", matched: 2 },
        { kind: "override", tries: { answered: 1 } },
      ]);
      await ana.run("leave");
      await expectRestored();
    },
  );
});
