import { execFile } from "node:child_process";
import { once } from "node:events";
import { Agent, createServer, request } from "node:http";
import { connect } from "node:net";
import { Duplex } from "node:stream";
import { buffer, text } from "node:stream/consumers";
import { setImmediate } from "node:timers/promises";
import { promisify } from "node:util";
import fc from "fast-check";
import { SocksClient } from "socks";
import { expect, onTestFinished, test, vi } from "vitest";
import { startProxy } from "../../../src/daemon/proxy/proxy-server.ts";
import { listen } from "../../support/loopback.ts";
import { needsProgram } from "../../support/platform.ts";
import { until } from "../../support/until.ts";

const GET = "GET /x HTTP/1.0\r\nHost: web\r\n\r\n";

async function echo(incoming, response) {
  response.end(`${incoming.method} ${incoming.headers.host}${incoming.url} ${await text(incoming)}`);
}

/** Starts a proxy that sends every host to one local server. A host named after an error code fails with that code. */
async function proxied(handler = echo, options = {}) {
  const backend = Object.assign(createServer(handler), { httpAllowHalfOpen: true });
  const backendPort = await listen(backend);
  const opened = [];
  const open = async (host, port) => {
    opened.push(`${host} ${port}`);
    if (/^(E[A-Z]+|forbidden)$/.test(host)) throw Object.assign(new Error(`${host} happened`), { code: host });
    const socket = connect({ host: "127.0.0.1", port: backendPort, allowHalfOpen: true });
    // The socket is wrapped because a real tunnel's stream is a plain Duplex.
    return Duplex.from({ readable: socket, writable: socket });
  };
  const proxy = await startProxy({ open, ...options });
  onTestFinished(proxy.close);
  const at = { host: "127.0.0.1", port: Number(proxy.address.split(":")[1]) };
  const socks = (host) =>
    SocksClient.createConnection({ proxy: { ...at, type: 5 }, command: "connect", destination: { host, port: 81 } });
  return { ...proxy, at, backend, opened, socks, send: (bytes) => text(connect(at).end(bytes)) };
}

test.each(["web.shop", "10.1.2.3", "fd00::1:2"])("SOCKS5 reaches %s", async (host) => {
  const { socks, opened } = await proxied();
  const { socket } = await socks(host);
  expect(await text(socket.end(GET))).toContain("GET web/x");
  expect(opened).toEqual([`${host} 81`]);
});

test.each([
  ["ENOTFOUND", "HostUnreachable", 502],
  ["ECONNREFUSED", "ConnectionRefused", 502],
  ["ETIMEDOUT", "TTLExpired", 504],
  ["forbidden", "NotAllowed", 403],
])("%s is reported with the matching SOCKS5 reply and HTTP status", async (code, reply, status) => {
  const { socks, send } = await proxied();
  await expect(socks(code)).rejects.toThrow(reply);
  for (const line of [`CONNECT ${code}:80`, `GET http://${code}/`]) {
    expect(await send(`${line} HTTP/1.1\r\nHost: x\r\n\r\n`)).toMatch(new RegExp(`^HTTP/1.1 ${status}.*happened`, "s"));
  }
});

test("a SOCKS5 handshake may be split anywhere, and data may follow it at once", async () => {
  const { at } = await proxied();
  const bytes = Buffer.from(`\x05\x02\x02\x00\x05\x01\x00\x03\x03web\x00\x50${GET}`, "latin1");
  const cuts = fc.uniqueArray(fc.integer({ min: 1, max: bytes.length - 1 }));
  const property = fc.asyncProperty(cuts, async (offsets) => {
    const socket = connect({ ...at, noDelay: true });
    await once(socket, "connect");
    let start = 0;
    for (const end of [...offsets.toSorted((a, b) => a - b), bytes.length]) {
      socket.write(bytes.subarray(start, end));
      start = end;
      await setImmediate();
    }
    expect(await text(socket.end())).toContain("GET web/x");
  });
  await fc.assert(property, { seed: 1, numRuns: 40 });
});

test("SOCKS5 refuses other methods, commands, address types and names, and SOCKS4", async () => {
  const { at, opened } = await proxied();
  const replyTo = async (hex) => (await buffer(connect(at).end(Buffer.from(hex, "hex")))).toString("hex");
  expect(await replyTo("050102")).toBe("05ff");
  expect(await replyTo("050100050200017f0000010050")).toMatch(/^05000507/);
  expect(await replyTo("05010005010009")).toMatch(/^05000508/);
  expect(await replyTo("0501000501000302610a0050")).toMatch(/^05000501/);
  expect(await replyTo("040100507f00000100")).toMatch(/^005b/);
  expect(opened).toEqual([]);
});

test("junk ends its own connection and nothing else", async () => {
  const { at, send } = await proxied();
  const start = fc.constantFrom("", "\x05", "\x05\x01\x00\x05\x01\x00", "CONNECT ", "GET http://");
  const property = fc.asyncProperty(start, fc.uint8Array(), async (first, rest) => {
    await buffer(connect(at).end(Buffer.concat([Buffer.from(first), rest]))).catch(() => {});
  });
  await fc.assert(property, { seed: 1, numRuns: 200 });
  expect(await send("GET http://web/ HTTP/1.0\r\n\r\n")).toContain("GET web/");
});

test("CONNECT forwards the bytes that follow its head", async () => {
  const { send, opened } = await proxied();
  expect(await send(`CONNECT [fd00::1]:443 HTTP/1.1\r\nHost: x\r\n\r\n${GET}`)).toMatch(/^HTTP\/1.1 200 .*GET web\/x/s);
  expect(opened).toEqual(["fd00::1 443"]);
});

test("a kept-alive client may change host between requests", async () => {
  const { at, opened } = await proxied();
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  const post = async (path) => {
    const outgoing = request({ ...at, agent, path, method: "POST" });
    outgoing.write("in ");
    const [response] = await once(outgoing.end("chunks"), "response");
    return [await text(response), outgoing.reusedSocket];
  };
  expect(await post("http://a.shop/x/../%2f?q")).toEqual(["POST a.shop/x/../%2f?q in chunks", false]);
  expect(await post("http://b.shop:8080")).toEqual(["POST b.shop:8080/ in chunks", true]);
  expect(opened).toEqual(["a.shop 80", "b.shop 8080"]);
});

test("hop-by-hop headers are removed, but Connection cannot remove Content-Length", async () => {
  const { send } = await proxied(async (incoming, response) => {
    response.end(`${Object.keys(incoming.headers)} ${await text(incoming)}`);
  });
  const headers = "Proxy-Authorization: x\r\nConnection: x-hop, content-length\r\nX-Hop: 1\r\nContent-Length: 2";
  expect(await send(`GET http://web/ HTTP/1.1\r\nHost: web\r\n${headers}\r\n\r\nhi`)).toMatch(
    /\r\nhost,content-length,connection hi$/,
  );
});

test("a response streams, and the backend sees the client leave", async () => {
  let left = false;
  const { at } = await proxied((_, response) => {
    response.on("close", () => {
      left = true;
    });
    const ticks = setInterval(() => (left ? clearInterval(ticks) : response.write("tick")), 5);
  });
  const [response] = await once(request({ ...at, path: "http://web/events" }).end(), "response");
  expect(String(await once(response, "data"))).toContain("tick");
  response.destroy();
  await until(() => left);
});

test("a truncated response does not look complete", async () => {
  const { at } = await proxied((_, response) => response.write("half", () => response.destroy()));
  const [response] = await once(request({ ...at, path: "http://web/" }).end(), "response");
  await expect(text(response)).rejects.toThrow("aborted");
});

test("an upgrade passes through", async () => {
  const { send, backend } = await proxied();
  backend.on("upgrade", ({ url }, socket) => socket.end(`HTTP/1.1 101 Switching Protocols\r\n\r\n${url}`));
  const upgrade = "GET http://web/ws HTTP/1.1\r\nHost: web\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
  expect(await send(upgrade)).toBe("HTTP/1.1 101 Switching Protocols\r\n\r\n/ws");
});

test("what a web page can send is refused, as are oversized headers and ambiguous framing", async () => {
  const { send, opened } = await proxied();
  for (const [start, more, status] of [
    ["GET /", "", 400],
    ["GET /http://web/", "", 400],
    ["GET //web/", "", 400],
    ["GET /", "Connection: Upgrade\r\nUpgrade: websocket\r\n", 400],
    ["POST http://web/", "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n", 400],
    ["GET http://web/", `X: ${"x".repeat(65_600)}\r\n`, 431],
  ]) {
    expect(await send(`${start} HTTP/1.1\r\nHost: web\r\n${more}\r\n`)).toContain(`HTTP/1.1 ${status}`);
  }
  expect(opened).toEqual([]);
});

test("a stalled handshake is dropped, and an idle connection past its handshake is not", async () => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  const { at, socks } = await proxied(echo, { handshakeMs: 500 });
  const { socket: idle } = await socks("web");
  const stalled = ["", "\x05\x01", "GET http://web/ HTTP/1.1\r\n"].map((bytes) => {
    const socket = connect(at);
    socket.write(bytes);
    return text(socket);
  });
  const clock = setInterval(() => vi.advanceTimersByTime(100), 5);
  expect(await Promise.all(stalled).finally(() => clearInterval(clock))).toEqual(["", "", ""]);
  expect(await text(idle.end(GET))).toContain("GET web/x");
});

test("the error for a port in use names the port", async () => {
  const { at } = await proxied();
  await expect(startProxy({ port: at.port, open() {} })).rejects.toThrow(`127.0.0.1:${at.port}: another program does`);
});

test("curl works through SOCKS5, the HTTP proxy and CONNECT", async () => {
  needsProgram("curl");
  const { address } = await proxied();
  for (const proxyFlags of [["--socks5-hostname"], ["--proxy"], ["--proxytunnel", "--proxy"]]) {
    const args = [
      "-sS",
      "--noproxy",
      "",
      ...proxyFlags,
      address,
      "-H",
      "Expect: 100-continue",
      "-d",
      "hi",
      "http://web.shop/",
    ];
    expect((await promisify(execFile)("curl", args)).stdout).toBe("POST web.shop/ hi");
  }
});
