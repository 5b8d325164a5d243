import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import http from "node:http";
import { connect } from "node:net";
import { join } from "node:path";
import { buffer, text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { FAILURES_PER_MINUTE, MAX_SESSIONS_PER_TOKEN, startGateway } from "../../src/shared/gateway/gateway.ts";
import { fetchGatewayDirectory, openGatewayStream } from "../../src/shared/tunnel/gateway-client.ts";
import { serverIdentity } from "../support/certificates.ts";
import { scratchFolder } from "../support/folders.ts";
import { listen } from "../support/loopback.ts";
import { until } from "../support/until.ts";
import { tokens } from "./setup.ts";

/** Starts a gateway with one WebSocket route, which hands its streams to the test. */
async function openGateway(options = {}) {
  const keys = tokens();
  const accepted = [];
  const { port, close } = await startGateway({
    host: "127.0.0.1",
    port: 0,
    admit: (token) => keys.keyring.admit(token),
    directory: ({ namespaces }) => ({ namespaces, clusters: [] }),
    webSocketRoutes: {
      "/v1/tunnel": () => ({ description: "a tunnel", accept: (transport) => accepted.push(transport) }),
    },
    log: keys.log,
    ...options,
  });
  onTestFinished(close);
  const url = `ws://127.0.0.1:${port}`;
  const get = async (path, headers = {}) => {
    const [response] = await once(http.get({ host: "127.0.0.1", port, path, headers }), "response");
    return { status: response.statusCode, headers: response.headers, body: await text(response) };
  };
  const open = (token, target = {}) => openGatewayStream({ url, token, ...target }, "/v1/tunnel", {});
  return { ...keys, port, url, entered: accepted, get, open };
}

const bearer = (token) => ({ authorization: `Bearer ${token}` });

test("the health route needs no token, with and without the path prefix", async () => {
  const { get } = await openGateway({ pathPrefix: "/team/dt" });
  const statuses = ["/healthz", "/team/dt/healthz", "/team/dtx/healthz", "/team/healthz"].map((path) => get(path));
  expect((await Promise.all(statuses)).map(({ status }) => status)).toEqual([200, 200, 404, 404]);
});

test("a missing, wrong, expired or revoked token opens nothing", async () => {
  const { issue, revoke, open, get, entered: accepted, logged } = await openGateway();
  const [expired, revoked] = [issue("old", { expires: "1h" }, new Date(0)), issue("gone")];
  revoke("gone");
  await expect(open("")).rejects.toThrow("no bearer token");
  await expect(open("devtunnel_guess")).rejects.toMatchObject({
    code: "token-refused",
    message: expect.stringContaining("is wrong"),
  });
  await expect(open(expired)).rejects.toThrow('"old" expired at 1970-01-01T01:00');
  await expect(open(revoked)).rejects.toThrow("revoked");
  expect((await get("/v1/clusters")).status).toBe(401);
  expect(accepted).toEqual([]);
  expect(logged.join()).not.toContain("devtunnel_");
});

test("revoking, narrowing and expiry each end a live session with the reason, and leave the others", async () => {
  const { issue, revoke, open, keyring } = await openGateway();
  const streams = await Promise.all(["ana", "bo", "cy", "di"].map((name) => open(issue(name))));
  const reasons = streams.slice(0, 3).map(async (stream) => (await once(stream.resume(), "error"))[0].message);
  const changes = { bo: { namespaces: ["db"] }, cy: { expiresAt: new Date(Date.now() + 200).toISOString() } };
  revoke("ana");
  keyring.set(keyring.records.map((record) => ({ ...record, ...changes[record.name] })));
  expect(await Promise.all(reasons)).toEqual([
    'The token "ana" was revoked.',
    'The token "bo" was changed.',
    'The token "cy" has expired.',
  ]);
  expect(streams[3].destroyed).toBe(false);
});

test("failures are limited whatever X-Forwarded-For says, and a good token from the same address still gets in", async () => {
  const { issue, get, open, logged } = await openGateway();
  const statuses = [];
  for (let n = 0; n < FAILURES_PER_MINUTE + 5; n++) {
    statuses.push((await get("/v1/clusters", { ...bearer(`wrong-${n}`), "x-forwarded-for": `192.0.2.${n}` })).status);
  }
  expect(statuses).toEqual([...Array(FAILURES_PER_MINUTE).fill(401), ...Array(5).fill(429)]);
  expect(logged).toHaveLength(FAILURES_PER_MINUTE);
  expect((await open(issue("ana"))).destroyed).toBe(false);
});

test("a web page is refused even with a good token, and a token counts only in its header", async () => {
  const { issue, get, url, entered: accepted } = await openGateway();
  const token = issue("ana");
  const page = new WebSocket(`${url}/v1/tunnel`, { origin: "https://page.example", headers: bearer(token) });
  expect((await once(page, "error"))[0].message).toContain("403");
  expect((await get(`/v1/clusters?token=${token}`, { cookie: `token=${token}` })).status).toBe(401);
  expect(Object.keys((await get("/v1/clusters", bearer(token))).headers).join()).not.toContain("access-control");
  expect(accepted).toEqual([]);
});

test("oversized headers, oversized messages and bytes that are not HTTP each end one connection", async () => {
  const { issue, get, url, port, entered: accepted } = await openGateway();
  expect((await get("/healthz", { big: "x".repeat(20_000) })).status).toBe(431);
  expect(await text(connect(port, "127.0.0.1").end("\x16\x03\x01 nonsense\r\n\r\n"))).toContain("400");
  const socket = new WebSocket(`${url}/v1/tunnel`, { headers: bearer(issue("ana")) }).on("error", () => {});
  await once(socket, "open");
  socket.send(Buffer.alloc(2 << 20));
  await until(() => accepted[0].destroyed);
  expect((await get("/healthz")).status).toBe(200);
});

test("one token holds a limited number of sessions", async () => {
  const { issue, open, entered: accepted } = await openGateway();
  const token = issue("ana");
  const [first] = await Promise.all(Array.from({ length: MAX_SESSIONS_PER_TOKEN }, () => open(token)));
  await expect(open(token)).rejects.toThrow("its limit of 200 sessions");
  first.destroy();
  await until(() => accepted.some(({ destroyed }) => destroyed));
  await until(() => open(token));
});

test("a reader that stops holds the writer back, and then gets every byte", async () => {
  const { issue, open, entered: accepted } = await openGateway();
  const stream = await open(issue("ana"));
  const piece = randomBytes(3 << 20);
  const sent = createHash("sha256");
  for (let n = 0; n < 10; n++) sent.update(piece) && stream.write(piece);
  stream.end();
  await until(() => accepted[0].readableLength > 0);
  // The round trip of another stream gives the first every chance to overrun its reader.
  await open(issue("bo"));
  expect(accepted[0].readableLength).toBeLessThan(4 << 20);
  expect(stream.writableLength).toBeGreaterThan(8 << 20);
  expect(
    createHash("sha256")
      .update(await buffer(accepted[0]))
      .digest("hex"),
  ).toBe(sent.digest("hex"));
});

test("TLS is verified, against the system's authorities or the one named", async () => {
  const folder = scratchFolder();
  const tls = { certFile: join(folder, "cert"), keyFile: join(folder, "key") };
  writeFileSync(tls.certFile, serverIdentity.cert);
  writeFileSync(tls.keyFile, serverIdentity.key);
  const { issue, open, port } = await openGateway({ tls });
  const [token, url] = [issue("ana"), `wss://127.0.0.1:${port}`];
  await expect(open(token, { url })).rejects.toMatchObject({ hint: expect.stringContaining("caFile") });
  expect((await open(token, { url, ca: serverIdentity.cert })).destroyed).toBe(false);
  await expect(openGateway({ tls: { ...tls, keyFile: tls.certFile } })).rejects.toThrow("Cannot use the certificate");
});

test("a site is asked first, and needs no token", async () => {
  const site = { request: (_, response) => response.end("site") };
  const siteFor = ({ headers }, path) => (headers.host === "a.example" || path.startsWith("/p/") ? site : undefined);
  const { get } = await openGateway({ pathPrefix: "/dt", siteFor });
  expect((await get("/healthz", { host: "a.example" })).body).toBe("site");
  expect((await get("/dt/p/1", { origin: "https://page.example" })).body).toBe("site");
  expect((await get("/dt/v1/clusters")).status).toBe(401);
});

test("a faulty proxy before the gateway is named, and a redirect never gets the token", async () => {
  const { port, entered: accepted, issue, logged } = await openGateway();
  const behindProxy = async (handler) => ({
    url: `ws://127.0.0.1:${await listen(http.createServer(handler))}`,
    token: issue(`t${Math.random()}`),
  });
  const redirecting = await behindProxy((_, out) =>
    out.writeHead(302, { location: `ws://127.0.0.1:${port}/v1/tunnel` }).end(),
  );
  await expect(openGatewayStream(redirecting, "/v1/tunnel", {})).rejects.toThrow("does not respond like a relay");
  await expect(fetchGatewayDirectory(await behindProxy((_, out) => out.end("<html>")))).rejects.toThrow(
    "does not respond like",
  );
  await expect(fetchGatewayDirectory(await behindProxy((_, out) => out.writeHead(502).end()))).rejects.toThrow(
    "behind it",
  );
  const withoutUpgrade = await behindProxy(({ url: path }, out) =>
    http.get({ host: "127.0.0.1", port, path }, (response) => response.pipe(out.writeHead(response.statusCode))),
  );
  await expect(openGatewayStream(withoutUpgrade, "/v1/tunnel", {})).rejects.toMatchObject({
    hint: expect.stringContaining("Upgrade"),
  });
  expect([accepted, logged]).toEqual([[], []]);
});
