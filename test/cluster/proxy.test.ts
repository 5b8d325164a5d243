import { afterAll, beforeAll, expect, test } from "vitest";
import { successOf } from "./support/command.ts";
import type { Developer } from "./support/developer.ts";
import { expectRefusal, keyed, podOf } from "./support/expectations.ts";
import { freePorts, running } from "./support/foreground.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { deployment, PORT } from "./support/workloads.ts";

const namespace = new Namespace("proxy");
const MAPS = { http: "http://web:80", h2: "http://web:81", grpc: "grpc://web:9090", tcp: "tcp://web:80" };
const MORE_MAPS = { lines: "tcp://web:7000", udp: "udp://web:7001", wrong: "http://wbe:80" };
let ana: Developer;
let laptop: Peer;
let proxy: ReturnType<typeof running>;
let at: Record<keyof typeof MAPS | keyof typeof MORE_MAPS, string>;
let key: string;

const curl = async (...argv: string[]) => (await successOf(ana.launch("curl", "-sSf", ...argv))).stdout;
const keyIn = ({ headers }) => headers["x-devtunnel-key"];

beforeAll(async () => {
  await namespace.create(
    deployment("web", { ports: [...Object.values(PORT), { name: "alt", port: 8088, targetPort: "web" }] }),
  );
  ana = await namespace.developer("ana", { token: await namespace.tokenWithRole("admin") });
  laptop = await ana.peer();
  const maps = Object.entries({ ...MAPS, ...MORE_MAPS });
  proxy = running(
    ana.start("local", "proxy", "--yes", "-o", "json", ...maps.flatMap(([, map]) => ["--map", `${map}@0`])),
  );
  await proxy.prints("Ctrl-C");
  await proxy.prints('"warnings"');
  const result = JSON.parse(proxy.stdout);
  key = result.key;
  at = Object.fromEntries(
    maps.map(([name], index) => [name, `127.0.0.1:${result.mappings[index].local.port}`]),
  ) as typeof at;
});
afterAll(() => namespace.close());

test("proxy connects by itself, and adds the key to each request that has none", async () => {
  const each = [{}, keyed("bob"), { baggage: "devtunnel-key=bob" }, {}];
  const expected = [key, "bob", undefined, key];
  expect((await laptop.requestsOnKeptAlive(`http://${at.http}/`, each)).map(keyIn)).toEqual(expected);
  expect((await laptop.requestsOnHttp2(`http://${at.h2}/`, each)).map(keyIn)).toEqual(expected);
  expect(key).toBe((await ana.status()).key);
});

test("tcp and udp pass as they are", async () => {
  const { by, headers } = await laptop.request(`http://${at.tcp}/`);
  expect([keyIn({ headers }), headers.baggage]).toEqual([undefined, undefined]);
  expect((await laptop.openLines(at.lines)).greeting).toBe(`${by} ready`);
  expect(await laptop.exchange(at.lines, "later\n")).toContain(`${by} done`);
  const port = Number(at.udp.split(":")[1]);
  const responses = await Promise.all(["one", "two"].map((message) => laptop.datagram("127.0.0.1", port, message)));
  expect(responses).toEqual([`${by} one`, `${by} two`]);
});

test("a misspelt Service is pointed out, to the user and to the caller", async () => {
  expect(proxy.stderr).toContain('Did you mean "web"?');
  expect(await laptop.request(`http://${at.wrong}/`)).toMatchObject({
    status: 502,
    text: expect.stringContaining("wbe"),
  });
  await proxy.prints("The agent cannot reach wbe");
  expectRefusal(await ana.attempt("proxy", "--map", `tcp://web:80@${at.http}`), 1, "holds that port");
});

test("the key leads HTTP, WebSocket and gRPC to the intercept that holds it", async () => {
  const local = await ana.serve();
  await ana.run("intercept", "web", "--port", `80=${local.http}`, "--port", `grpc=${local.grpc}`);
  expect((await laptop.request(`http://${at.http}/`)).by).toBe("ana");
  expect((await laptop.webSocket(`ws://${at.http}/`, {}, ["hi"])).responses).toEqual(["ana hi"]);
  expect(await laptop.grpcChat(at.grpc, {}, ["a", "b"])).toMatchObject({ code: 0, responses: ["ana a", "ana b"] });
  expect((await laptop.request(`http://${at.tcp}/`)).by).toEqual(podOf("web"));

  // The Service selects the agent now, and a forward still means its own pods.
  const { ports } = await ana.json("forward", "svc/web", ":80", "--detach");
  expect((await laptop.request(`http://127.0.0.1:${ports[0].local}/`, { headers: keyed(key) })).by).toEqual(
    podOf("web"),
  );
  await ana.run("leave");
});

test("curl reaches names and pod addresses through the proxy, by SOCKS5 and by HTTP", async () => {
  const { socks, proxyAutoConfig } = await ana.status();
  const [{ status, metadata }] = (await namespace.get("pods", "--selector", "app=web")).items;
  for (const proxyFlags of [
    ["-x", `socks5h://${socks}`],
    ["-x", `http://${socks}`],
    ["-p", "-x", `http://${socks}`],
  ]) {
    for (const host of ["web", `web.${namespace.name}`, `${status.podIP}:8080`]) {
      const response = JSON.parse(await curl(...proxyFlags, `http://${host}/`));
      expect([response.by, keyIn(response)]).toEqual([metadata.name, undefined]);
    }
  }
  expect(await curl(proxyAutoConfig)).toContain(`PROXY ${socks}`);
});

test("a profile's forwards and --inject-key come with connect, and the proxy keeps its port", async () => {
  const { socks } = await ana.status();
  await ana.run("disconnect");
  await proxy.prints("the proxy has ended");
  const [local] = await freePorts(1);
  const forwards = [`svc/web ${local}:80`, { target: "svc/nothing", ports: 80 }];
  await ana.write(".config/devtunnel/config.yaml", JSON.stringify({ profiles: { mine: { forwards } } }));
  const { stderr } = await ana.run("connect", "--unprivileged", "--inject-key");
  expect(stderr).toMatch(/forward "svc\/nothing 80.*did not start/);
  expect((await laptop.request(`http://127.0.0.1:${local}/`)).by).toEqual(podOf("web"));
  expect(await ana.status()).toMatchObject({ socks, injectKey: true, forwards: [{ target: "service/web" }] });

  const named = /^(\S+)\s.*\bweb\b/m.exec(await ana.hostsFile())?.[1];
  const proxied = await ana.caller();
  expect(keyIn(await laptop.request(`http://${named}:8088/`))).toBe(key);
  expect((await proxied.requestsOnKeptAlive("http://web/", [{}, keyed("bob")])).map(keyIn)).toEqual([key, "bob"]);
  expect((await proxied.requestsOnHttp2("http://web:81/", [{}, {}])).map(keyIn)).toEqual([key, key]);
  expect(keyIn(JSON.parse(await curl("-x", `http://${socks}`, "http://web/")))).toBe(key);
  expect(await proxied.exchange("web:7000", "hi\n")).toMatch(/ ready\n.* hi\n$/);

  expect((await ana.json("connect", "--unprivileged", "--no-inject-key")).forwards).toHaveLength(1);
  expect(keyIn(await proxied.request("http://web/"))).toBeUndefined();
  await ana.run("disconnect");
  await expect(laptop.request(`http://127.0.0.1:${local}/`)).rejects.toThrow("ECONNREFUSED");
});
