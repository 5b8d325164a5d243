import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { parse as parseYaml } from "yaml";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR, expectRefusal, keyed, podOf } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { deployment, PORT } from "./support/workloads.ts";

const POD = podOf("products");
const namespace = new Namespace("routing", "privileged");
let caller: Peer;
let ana: Developer;
let ben: Developer;
let anaKey: string;
let benKey: string;
let anaLocal: Awaited<ReturnType<Developer["serve"]>>;
let benLocal: typeof anaLocal;
let firstIntercept: string;

const get = (path: string, headers = {}) => caller.request(`http://products${path}`, { headers });
const responder = async (path: string, headers = {}) => (await get(path, headers)).by;
const benIntercepts = (...flags: string[]) => ben.run("intercept", "products", "--to", benLocal.http, ...flags);

// Ana's intercept of products stays throughout. Ben's come and go.
beforeAll(async () => {
  await namespace.create(deployment("frontend"), deployment("products"), deployment("reviews", { ports: [PORT.h2] }));
  [caller, ana, ben] = await Promise.all([namespace.caller(), namespace.developer("ana"), namespace.developer("ben")]);
  [anaKey, anaLocal, benLocal] = await Promise.all([ana.connect(), ana.serve(), ben.serve()]);
  benKey = await ben.connect();
  firstIntercept = (await ana.run("intercept", "products", "--to", anaLocal.http)).stdout;
});
afterAll(() => namespace.close());

describe("a key", () => {
  test("is matched by routers unless another strategy is asked for", async () => {
    expect((await ana.json("list")).diversions).toMatchObject([{ service: "products", via: "pod" }]);
  });

  test("is printed by intercept, with a curl line to try", () => {
    expect(firstIntercept).toMatch(new RegExp(`curl .*x-devtunnel-key: ${anaKey}.*products`));
  });

  const members = ["devtunnel-key", "sd-routing-key", "sd-sandbox", "sd-workspace"];
  test.each([
    ["x-devtunnel-key", "KEY"],
    ["sd-routing-key", "KEY"],
    ["X-Playpen-Session", "KEY"],
    ["cookie", "theme=dark; devtunnel-key=KEY"],
    ["cookie", "sd-routing-key=KEY; theme=dark"],
    ["cookie", "X-Playpen-Session=KEY"],
    ["baggage", "user=1 , devtunnel-key = KEY ;ttl=3, other=2"],
    ...members.flatMap((member) => [
      ["baggage", `user=1,${member}=KEY`],
      ["tracestate", `vendor=1,${member}=KEY`],
      [`uberctx-${member}`, "KEY"],
      [`ot-baggage-${member}`, "KEY"],
    ]),
  ])("is found in %s: %s, and matches only whole", async (header, value) => {
    expect(await responder("/", { [header]: value.replace("KEY", anaKey) })).toBe("ana");
    expect(await responder("/", { [header]: value.replace("KEY", `${anaKey}2`) })).toEqual(POD);
  });

  test.each(["devtunnel-key", "sd-routing-key"])(
    "is found in the query as %s, and matches only whole",
    async (name) => {
      expect(await responder(`/?page=2&${name}=${anaKey}`)).toBe("ana");
      expect(await responder(`/?${name}=${anaKey.slice(0, -1)}`)).toEqual(POD);
    },
  );

  test("is found in a repeated, percent-encoded baggage header", async () => {
    const encoded = Buffer.from(anaKey).toString("hex").replace(/../g, "%$&");
    expect(await responder("/", { baggage: ["user=1", `devtunnel-key=${encoded}`] })).toBe("ana");
  });

  test("is added to baggage for the next hop, and the request is otherwise unchanged", async () => {
    const sent = { method: "POST", body: "süß", headers: { "x-other": "1", baggage: "user=1" } };
    const url = "http://products/a%20b?c=d";
    const [mine, theirs] = await Promise.all([
      caller.request(url, { ...sent, headers: { ...sent.headers, ...keyed(anaKey) } }),
      caller.request(url, sent),
    ]);
    expect(theirs).toMatchObject({ ...sent, by: POD, url: "/a%20b?c=d" });
    const headers = { ...theirs.headers, ...keyed(anaKey), baggage: `user=1,devtunnel-key=${anaKey}` };
    expect(mine).toEqual({ ...theirs, by: "ana", headers });
  });

  test("sent from the laptop through another Service comes back to the laptop", async () => {
    const laptop = await ana.caller();
    const url = `http://frontend.${namespace.name}/next?host=products`;
    expect(await laptop.request(url, { headers: keyed(anaKey) })).toMatchObject({ by: podOf("frontend"), next: "ana" });
    expect(await laptop.request(url)).toMatchObject({ by: podOf("frontend"), next: POD });
  });

  test("can be chosen with --key", async () => {
    await benIntercepts("--key", "Review_1.2");
    expect(await responder("/", keyed("Review_1.2"))).toBe("ben");
    expect(await responder("/", keyed(benKey))).toEqual(POD);
    await ben.run("leave");
  });
});

describe("matchers", () => {
  const flags = ["--header", "x-user=ben", "--cookie", "team=blue", "--query", "debug=1", "--path", "/cart"];

  test("any one is enough, as is the key, and another's key comes first", async () => {
    await benIntercepts(...flags, "--header", "x-user=bo");
    expect(await responder("/", { "X-User": "ben" })).toBe("ben");
    expect(await responder("/", { "x-user": "bo" })).toBe("ben");
    expect(await responder("/", { cookie: "a=1; team=blue" })).toBe("ben");
    expect(await responder("/?a=1&debug=1")).toBe("ben");
    expect(await responder("/cart/7")).toBe("ben");
    expect(await responder("/", keyed(benKey))).toBe("ben");
    expect(await responder("/my/cart?debug=10", { "x-user": "benny", cookie: "team=blues" })).toEqual(POD);
    expect(await responder("/cart", keyed(anaKey))).toBe("ana");
  });

  test("--match all requires every one", async () => {
    await benIntercepts(...flags, "--match", "all");
    const headers = { "x-user": "ben", cookie: "team=blue" };
    expect(await responder("/cart?debug=1", headers)).toBe("ben");
    expect(await responder("/cart", headers)).toEqual(POD);
    expect(await responder("/cart?debug=1", { "x-user": "ben" })).toEqual(POD);
  });

  test("--client-ip takes the requests of those callers only", async () => {
    await benIntercepts("--client-ip", `${await caller.address()}/32`);
    expect(await responder("/")).toBe("ben");
    expect((await caller.request("http://frontend/next?host=products")).next).toEqual(POD);
  });

  test("--all takes what no key does", async () => {
    await benIntercepts("--all");
    expect(await responder("/")).toBe("ben");
    expect(await responder("/", keyed("nobody-has-this"))).toBe("ben");
    expect(await responder("/", keyed(anaKey))).toBe("ana");
    await ben.run("leave");
  });
});

describe("two developers on one Service", () => {
  const turns = Array.from({ length: 90 }, (_, turn) => ["ana", "ben", "pod", "ben", "ben", "ana", "pod"][turn % 7]);
  const headersOf = (who: string) => ({ ana: keyed(anaKey), ben: keyed(benKey) })[who] ?? {};
  const expected = (pod: unknown) => turns.map((who) => (who === "pod" ? pod : who));
  const responders = (responses: { by: string }[]) => responses.map(({ by }) => by);

  beforeAll(async () => {
    await benIntercepts();
  });

  test("each get all of their own requests and none of the other's, on new connections", async () => {
    expect(await Promise.all(turns.map((who) => responder("/", headersOf(who))))).toEqual(expected(POD));
  });

  test("and when they are mixed on one kept-alive connection", async () => {
    expect(responders(await caller.requestsOnKeptAlive("http://products/", turns.map(headersOf)))).toEqual(
      expected(POD),
    );
  });

  test("and when they are mixed on one HTTP/2 connection", async () => {
    await Promise.all([
      ana.run("intercept", "reviews", "--to", anaLocal.h2),
      ben.run("intercept", "reviews", "--to", benLocal.h2),
    ]);
    const responses = await caller.requestsOnHttp2("http://reviews:81", turns.map(headersOf));
    expect(responders(responses)).toEqual(expected(podOf("reviews")));
  });

  test("list shows everyone's routes", async () => {
    const { routes } = await ana.json("list");
    const onProducts = routes.filter(({ service }) => service === "products");
    expect(onProducts).toMatchObject([
      { namespace: namespace.name, port: 80, to: anaLocal.http, mine: true, state: "active" },
      { namespace: namespace.name, port: 80, to: benLocal.http, mine: false, state: "active" },
    ]);
    const { stdout } = await ana.run("list");
    for (const key of [anaKey, benKey]) expect(stdout).toMatch(new RegExp(`products.*${key}`));
  });

  test("leave with a Service ends that intercept, and without one all of your own", async () => {
    await ben.run("leave", "svc/products");
    expect((await ben.status()).intercepts).toMatchObject([{ service: "reviews" }]);
    expect(await responder("/", keyed(benKey))).toEqual(POD);
    await ben.run("leave");
    expect((await ben.status()).intercepts).toEqual([]);
    expect((await ana.status()).intercepts).toMatchObject([{ state: "active" }, { state: "active" }]);
    expect(await responder("/", keyed(anaKey))).toBe("ana");
  });

  test.each([
    ["key", ["--key", "shared"], keyed("shared")],
    ["matcher", ["--header", "x-team=blue"], { "x-team": "blue" }],
    ["--all", ["--all"], {}],
  ])("the second to ask for the same %s is told who holds it", async (_, flags, headers) => {
    await benIntercepts(...flags);
    const { owner } = (await ana.json("list")).routes.find(({ mine }) => !mine);
    expect(owner).toMatch(/.@./);
    expectRefusal(await ana.attempt("intercept", "products", "--to", anaLocal.http, ...flags), 1, owner);
    expect(await responder("/", headers)).toBe("ben");
    expect(await responder("/", keyed(anaKey))).toBe("ana");
    await ben.run("leave");
  });
});

test("by the selector, keys and matchers route each request of a kept-alive connection alike", async () => {
  const intercept = (developer: Developer, ...flags: string[]) =>
    developer.json("intercept", "frontend", ...BY_SELECTOR, "--no-check-callers", ...flags);
  expect((await intercept(ana, "--to", anaLocal.http)).via).toBe("selector");
  await intercept(ben, "--to", benLocal.http, "--header", "x-user=ben");
  const each = [keyed(anaKey), {}, { "x-user": "ben" }, { baggage: `devtunnel-key=${anaKey}` }, keyed(`${anaKey}2`)];
  const responses = await caller.requestsOnKeptAlive("http://frontend/", each);
  expect(responses.map(({ by }) => by)).toEqual(["ana", podOf("frontend"), "ben", "ana", podOf("frontend")]);

  await intercept(ben, "--to", benLocal.http, "--client-ip", `${await caller.address()}/32`);
  expect((await caller.request("http://frontend/")).by).toBe("ben");
  await Promise.all([ana.run("leave", "frontend"), ben.run("leave")]);
});

describe("status", () => {
  test("describes the connection and counts matched requests, alike in JSON and YAML", async () => {
    const onProducts = ({ intercepts }) => intercepts.find(({ service }) => service === "products");
    const { matched } = onProducts(await ana.status());
    await Promise.all([get("/", keyed(anaKey)), get("/", keyed(anaKey)), get("/")]);

    for (const status of [await ana.json("status"), parseYaml((await ana.run("status", "-o", "yaml")).stdout)]) {
      expect(status).toMatchObject({
        connected: true,
        healthy: true,
        profile: expect.any(String),
        type: "PortForward",
        key: anaKey,
        tunnel: { rttMs: expect.any(Number), reconnects: 0 },
        hosts: { count: expect.any(Number) },
        socks: expect.stringMatching(/^127\.0\.0\.1:\d+$/),
      });
      const where = { namespace: namespace.name, port: 80, to: anaLocal.http };
      expect(onProducts(status)).toMatchObject({ ...where, key: anaKey, state: "active", matched: matched + 2 });
    }
  });

  test("in text shows the key and each intercept, without colour off a terminal", async () => {
    const { stdout } = await ana.run("status");
    for (const part of [anaKey, "products", anaLocal.http, "active"]) expect(stdout).toContain(part);
    expect(stdout).not.toContain("\u001b");
  });

  test("exits with 3 after disconnect, and the next connection has the same key", async () => {
    await ben.run("disconnect");
    const { code, stdout } = await ben.attempt("status", "-o", "json");
    expect({ code, status: JSON.parse(stdout) }).toMatchObject({ code: 3, status: { connected: false } });

    await benIntercepts();
    expect(await ben.status()).toMatchObject({ connected: true, key: benKey });
    expect(await responder("/", keyed(benKey))).toBe("ben");
  });
});
