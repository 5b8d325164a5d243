import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer, get } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { har as validateHar } from "har-validator";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR } from "./support/expectations.ts";
import { freePorts, running } from "./support/foreground.ts";
import { Namespace } from "./support/namespace.ts";
import { POD_PORTS } from "./support/peer/ports.ts";
import type { Peer } from "./support/peer.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, PORT } from "./support/workloads.ts";

const REQUESTS = 1000;
const CHANGED = "617";

const namespace = new Namespace("replay", "privileged");
let ana: Developer;
let caller: Peer;
let forward: ReturnType<typeof running> | undefined;
/** Local ports that lead to the pod that gave the recorded responses. */
let [http, grpc] = [0, 0];

const replay = (port: number, ...flags: string[]) => ["traffic", "replay", "--to", String(port), "--diff", ...flags];

/** Records `count` numbered requests and one gRPC stream, by the strategy `via`. */
async function record(count: number, via: string, ...flags: string[]) {
  const folder = join(ana.home, via);
  const recorder = running(ana.start("traffic", "record", "products", "--all", "--yes", "--out-dir", folder, ...flags));
  try {
    await recorder.prints("Recording");
    expect((await ana.json("list")).diversions).toMatchObject([{ via }]);
    const numbered = Array.from({ length: count }, (_, index) => ({ "x-number": String(index) }));
    await caller.requestsOnKeptAlive("http://products/", numbered);
    await caller.grpcChat("products:9090", {}, ["one", "two", "three"]);
    const recorded = async () => (await readFile(join(folder, "meta.jsons"), "utf8")).split("\n").length - 1;
    await until(async () => (await recorded()) === count + 1, EVENTUALLY);
  } finally {
    await recorder.stop();
  }
}

beforeAll(async () => {
  await namespace.create(deployment("products", { ports: [PORT.http, PORT.grpc] }));
  [caller, ana] = await Promise.all([namespace.caller(), namespace.developer("ana")]);
  await record(REQUESTS, "pod");
  [http, grpc] = await freePorts(2);
  forward = running(
    ana.start("forward", "deployment/products", `${http}:${POD_PORTS.http}`, `${grpc}:${POD_PORTS.grpc}`),
  );
  await forward.prints(`:${grpc} `);
});

afterAll(async () => {
  await forward?.stop();
  await namespace.close();
});

// The pod echoes each request's headers, so this also shows that they are sent just as they were recorded.
test("the unchanged service differs in none of 1,000 responses, nor in a gRPC stream", async () => {
  const [web, calls] = await Promise.all([
    ana.json(...replay(http, "--filter", "port:80")),
    ana.json(...replay(grpc, "--filter", "port:9090", "--methods", "POST")),
  ]);
  expect(web).toMatchObject({ replayed: REQUESTS, diff: { same: REQUESTS, differences: [], headOnly: [] } });
  expect(calls).toMatchObject({ replayed: 1, diff: { same: 1, differences: [], headOnly: [] } });
});

test("one changed field is found among 1,000 responses", async () => {
  const changed = createServer(async ({ url, headers }, response) => {
    const [upstream] = await once(get({ host: "127.0.0.1", port: http, path: url, headers }), "response");
    response.end((await text(upstream)).replace(`"x-number":"${CHANGED}"`, `"x-number":${CHANGED}`));
  });
  await once(changed.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void changed.close());

  const { code, stdout } = await ana.attempt(...replay((changed.address() as AddressInfo).port, "--filter", "port:80"));
  expect(stdout.trim().split("\n")).toEqual([
    "$.headers.x-number changed in 1 response",
    expect.stringContaining("GET /"),
    `    - "${CHANGED}"`,
    `    + ${CHANGED}`,
    "",
    expect.stringContaining("999 the same, 1 different"),
  ]);
  expect(code).toBe(1);
});

test("the recording exports as valid HAR", async () => {
  const har = JSON.parse((await ana.run("traffic", "export", "--har", "-")).stdout);
  await validateHar(har);
  expect(har.log.entries).toHaveLength(REQUESTS + 1);
});

// This comes last, because the other tests replay the latest recording.
test("a recording that was made by the selector replays alike", async () => {
  await record(10, "selector", ...BY_SELECTOR);
  const { replayed, diff } = await ana.json(...replay(http, "--filter", "port:80"));
  expect({ replayed, diff }).toMatchObject({ replayed: 10, diff: { same: 10, differences: [], headOnly: [] } });
});
