import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import * as http from "node:http";
import * as http2 from "node:http2";
import * as net from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { parseReplayHeader } from "../../../../src/cli/traffic/replay/options.ts";
import { serveGrpc } from "../../../cluster/support/peer/grpc-server.ts";
import { listen, refusingPort } from "../../../support/loopback.ts";
import { grpcFrame, newRecording, replayTo } from "../setup.ts";

async function recordingServer(respond = (_request, response) => response.end()) {
  const seen = [];
  const server = http.createServer(async (request, response) => {
    const { method, url, httpVersion, rawHeaders } = request;
    const body = await text(request);
    seen.push({ line: `${method} ${url} ${httpVersion}`, rawHeaders, body, trailers: request.rawTrailers });
    respond(request, response);
  });
  return { seen, port: await listen(server) };
}

const reasons = (list) =>
  Object.fromEntries(list.flatMap(({ reason, requests }) => requests.map((id) => [id, reason])));

test("HTTP/1 requests arrive in order, with their version, headers, bodies and trailers", async () => {
  const [recording, { port, seen }] = [newRecording(), await recordingServer()];
  const headers = ["X-Twice: 1", "x-twice: caf\xe9"].map((line) => line.split(": "));
  recording.add({ path: "/a%2F?b", request: { headers } });
  recording.add({ protocol: "HTTP/1.0", method: "PUT", request: { body: "x".repeat(200_000) } });
  recording.add({ method: "POST", request: { body: "hi", chunked: true, trailers: [["sum", "7"]] } });
  recording.add({ method: "HEAD" });
  recording.add({ method: "POST", request: { headers: [["Expect", "100-continue"]], body: "late" } });
  expect(await replayTo(port, recording, { methods: "all" })).toMatchObject({ replayed: 5, diff: { same: 5 } });
  expect(seen).toMatchObject([
    { line: "GET /a%2F?b 1.1", rawHeaders: ["Host", "products", ...headers.flat()] },
    { line: "PUT / 1.0", body: "x".repeat(200_000) },
    { line: "POST / 1.1", body: "hi", trailers: ["sum", "7"] },
    { line: "HEAD / 1.1" },
    { body: "late" },
  ]);
});

test("HTTP/2 keeps its authority, body and trailers, and a response that is reset midway fails", async () => {
  const [recording, seen] = [newRecording(), []];
  const server = http2.createServer(async (request, response) => {
    const body = await text(request);
    seen.push({ ...request.headers, body, trailers: request.rawTrailers });
    if (request.url !== "/reset") response.end("fine");
    else response.write("fi", () => response.stream.destroy(new Error("broken")));
  });
  const [protocol, response] = ["HTTP/2", { body: "fine", chunked: true }];
  recording.add({ protocol, path: "/reset", response });
  recording.add({ protocol, response, method: "POST", request: { body: "b", chunked: true, trailers: [["t", "1"]] } });
  const report = await replayTo(await listen(server), recording, { methods: "all" });
  expect(report).toMatchObject({ failed: [{ requests: ["r1"] }], diff: { same: 1, different: 0 } });
  expect(seen[1]).toMatchObject({ ":authority": "products", ":method": "POST", body: "b", trailers: ["t", "1"] });
});

test("a real gRPC server gets every message of a stream, and the one changed response is found", async () => {
  const [recording, port] = [newRecording(), await serveGrpc("new", "127.0.0.1:0")];
  const headers = [["content-type", "application/grpc"]];
  const stream = (...messages) => ({ chunked: true, body: Buffer.concat(messages.map((each) => grpcFrame(each))) });
  recording.add({
    ...{ protocol: "HTTP/2", grpc: true, method: "POST", path: "/peer.Peer/Chat" },
    request: { ...stream("one", "two"), headers: [...headers, ["te", "trailers"]] },
    response: { ...stream("new one", "old two"), headers, trailers: [["grpc-status", "0"]] },
  });
  const { diff } = await replayTo(port, recording, { methods: ["POST"], ignore: ["header:*"] });
  expect(diff.differences).toMatchObject([
    { examples: [{ at: "$[1]", recorded: '"old two"', replayed: '"new two"' }] },
  ]);
});

test("a mask is never sent, and fresh headers replace or remove recorded ones", async () => {
  const [recording, { port, seen }] = [newRecording(), await recordingServer()];
  const headers = Object.entries({ Authorization: "[masked]", Cookie: "[masked]", "X-Old": "1" });
  recording.add({ request: { headers } });
  const report = await replayTo(port, recording, {
    headers: ["authorization=Basic YQ==", "x-old="].map(parseReplayHeader),
  });
  expect(seen[0].rawHeaders).toEqual(["Host", "products", "authorization", "Basic YQ=="]);
  expect(report.withheld).toEqual({ cookie: 1 });
  for (const bad of ["a=b\r\nc: d", "no name", "content-length=1"])
    expect(() => parseReplayHeader(bad)).toThrow("--header");
});

test("nothing is sent that is unsafe, cut, damaged, or not what the index says", async () => {
  const [recording, { port, seen }] = [newRecording(), await recordingServer()];
  const file = ({ id }) => join(recording.folder, id, "request");
  const edit = (entry, from, to) => writeFileSync(file(entry), readFileSync(file(entry), "latin1").replace(from, to));
  recording.add({ method: "DELETE" });
  recording.add({ request: { body: "half", chunked: true, cut: "backlog" } });
  const short = recording.add({ request: { body: "whole" } });
  truncateSync(file(short), short.request.headBytes + 2);
  edit(recording.add(), "GET", "DELETE");
  edit(recording.add({ request: { body: "DELETE / HTTP/1.1\r\nHost: x\r\n\r\n" } }), /Length: \d+/, "Length: 0");
  recording.add({ status: 101 });
  recording.add({ request: { chunked: true, trailers: [["a", "b\r\n\r\nDELETE / HTTP/1.1"]] } });
  const { skipped } = await replayTo(port, recording);
  expect(seen).toEqual([]);
  expect(reasons(skipped)).toEqual({
    r1: "DELETE is not in --methods",
    r2: "its body is cut: the recorder fell behind",
    r3: expect.stringContaining("recorded size"),
    r4: expect.stringContaining("its method"),
    r5: expect.stringContaining("Content-Length"),
    r6: expect.stringContaining("WebSocket"),
    r7: expect.stringContaining("trailer"),
  });
});

test("neither a redirect nor a recorded address leads to another server", async () => {
  const [recording, other] = [newRecording(), await recordingServer()];
  const url = `http://127.0.0.1:${other.port}/`;
  const { port } = await recordingServer((_, response) => response.writeHead(302, { location: url }).end());
  recording.add({ url, path: url });
  expect((await replayTo(port, recording)).statuses).toEqual({ 302: 1 });
  expect(other.seen).toEqual([]);
});

test("an endless response is compared by its head, and one that was never recorded is not compared", async () => {
  const recording = newRecording();
  const { port } = await recordingServer(({ url }, response) =>
    url === "/events" ? response.write("1") : response.end(),
  );
  recording.add({ path: "/events", response: { body: "0", chunked: true, cut: "aborted" } });
  recording.add({ response: null });
  recording.add({ status: 502, answeredBy: "devtunnel" });
  recording.add({ response: { cut: "backlog" } });
  const { diff } = await replayTo(port, recording);
  expect(diff).toMatchObject({ same: 1, different: 0, headOnly: [{ requests: ["r1"] }] });
  expect(Object.keys(reasons(diff.notCompared))).toEqual(["r2", "r3", "r4"]);
});

test("a broken response fails its own request only, and an unsafe request is never sent twice", async () => {
  const [recording, seen] = [newRecording(), []];
  const responses = {
    "/short": "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nab",
    "/noise": "220 mail ready\r\n",
    "/old": "HTTP/1.0 200 OK\n\n",
    "/drop": "",
  };
  const server = net.createServer((socket) =>
    socket.once("data", (bytes) => socket.end(responses[seen[seen.push(String(bytes).split(" ")[1]) - 1]])),
  );
  for (const path of Object.keys(responses)) recording.add({ path, method: "POST" });
  const { failed, diff } = await replayTo(await listen(server), recording, { methods: "all" });
  expect(seen).toEqual(Object.keys(responses));
  expect(diff.same).toBe(1);
  expect(reasons(failed)).toEqual({
    r1: "the server hung up in the middle of its response",
    r2: "the response is not valid: it is not HTTP/1",
    r4: "the server hung up without a response",
  });
});

test("a safe request is retried when the server closes an idle connection", async () => {
  const recording = newRecording();
  const server = net.createServer((socket) =>
    socket.once("data", () => {
      socket.write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
      socket.once("data", () => socket.destroy());
    }),
  );
  for (let count = 0; count < 3; count++) recording.add();
  expect(await replayTo(await listen(server), recording)).toMatchObject({ replayed: 3, failed: [] });
});

test("a server that is absent, hangs or speaks only HTTP/1 is reported as such", async () => {
  const [recording, h2] = [newRecording(), newRecording()];
  for (let count = 0; count < 7; count++) recording.add();
  await expect(replayTo(await refusingPort(), recording)).rejects.toThrow("Nothing listens");
  const { port } = await recordingServer(() => {});
  expect(await replayTo(port, recording, { timeoutMs: 20 })).toMatchObject({
    failed: [{ reason: expect.stringContaining("--timeout") }],
    skipped: [{ requests: ["r6", "r7"] }],
  });
  h2.add({ protocol: "HTTP/2" });
  expect((await replayTo(port, h2)).failed[0].reason).toContain("HTTP/2");
});
