import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { har as validateHar } from "har-validator";
import { expect, test } from "vitest";
import { listen } from "../../../support/loopback.ts";
import { needs } from "../../../support/platform.ts";
import { newUser } from "../../setup.ts";
import { grpcFrame, newRecording } from "../setup.ts";

const traffic = ({ folder }, ...args) => newUser().run("traffic", ...args, "--out-dir", folder);

test("one changed field stands out from differences that every response has, and --ignore brings the exit code to 0", async () => {
  const recording = newRecording();
  for (let id = 1; id <= 200; id++) {
    recording.add({ path: `/${id}`, response: { body: `{"items":[{"price":5,"at":1},{"at":1}]}` } });
  }
  const server = createServer(({ url }, response) =>
    response.end(`{"items":[{"price":${url === "/77" ? '"\u009b5"' : 5},"at":2},{"at":2}]}`),
  );
  const replay = ["replay", "--to", String(await listen(server)), "--diff"];
  const [noisy, quiet] = await Promise.all([
    traffic(recording, ...replay),
    traffic(recording, ...replay, "--ignore", "at,$.items[*].price", "-o", "json"),
  ]);
  expect(noisy.code).toBe(1);
  expect(noisy.stdout.split("\n").slice(0, 6)).toEqual([
    "$.items[*].price changed in 1 response",
    "  GET /77  (r77) at $.items[0].price",
    "    - 5",
    '    + "\\x9b5"',
    "",
    "$.items[*].at changed in 200 responses",
  ]);
  expect(noisy.stdout).toMatch(/and 197 more\n\nReplayed 200 requests to localhost:\d+: 0 the same, 200 different.\n$/);
  expect([quiet.code, JSON.parse(quiet.stdout)]).toMatchObject([0, { ok: true, diff: { same: 200 } }]);
});

test("a replay that sends or compares nothing fails, and one for several Services is refused", async () => {
  const [unsafe, unanswered, mixed] = [newRecording(), newRecording(), newRecording()];
  unsafe.add({ method: "POST" });
  unanswered.add({ response: null });
  for (const service of ["cart", "products"]) mixed.add({ service });
  const port = String(await listen(createServer((_, response) => response.end())));
  const outcomes = [unsafe, unanswered, mixed].map((each) => traffic(each, "replay", "--to", port, "--diff"));
  expect(await Promise.all(outcomes)).toMatchObject([
    {
      code: 1,
      stdout: expect.stringContaining("Skipped 1 request (r1)"),
      stderr: expect.stringContaining("--methods"),
    },
    { code: 1, stderr: expect.stringContaining("No response could be compared") },
    { code: 2, stderr: expect.stringContaining("--filter 'service:cart.shop port:80'") },
  ]);
});

test("an export is valid HAR 1.2 that only its owner can read, and says what it lacks", async () => {
  needs("modes");
  const [recording, { home }] = [newRecording(), newUser()];
  const cookie = "s=1=2; Path=/; Expires=Wed, 21 Oct 2026 07:28:00 GMT; HttpOnly";
  recording.add({
    ...{ method: "POST", path: "/caf\xc3\xa9/{x}%?q=a+b&q=%22|" },
    request: { headers: Object.entries({ Cookie: "a=1; b=2", Authorization: "[masked]" }), body: "é" },
    response: { headers: Object.entries({ "Content-Encoding": "gzip", "Set-Cookie": cookie }), body: gzipSync("{}") },
  });
  const call = { headers: [["content-type", "application/grpc"]], body: grpcFrame("hi"), chunked: true };
  recording.add({ protocol: "HTTP/2", request: call, response: { ...call, trailers: [["grpc-status", "0"]] } });
  recording.add({ url: "http://not a host/x", response: null });
  recording.add({ response: { body: "sta", chunked: true, cut: "stopped" } });
  recording.add({ response: { body: Buffer.alloc((16 << 20) + 1) } });
  rmSync(join(recording.folder, recording.add().id), { recursive: true });
  const file = join(home, "out.har");
  writeFileSync(file, "older", { mode: 0o644 });

  const { code, stderr } = await traffic(recording, "export", "--har", file);
  expect([code, statSync(file).mode & 0o777, readdirSync(home)]).toEqual([0, 0o600, ["out.har"]]);
  expect(stderr).toMatch(/r6.*missing.*\n.*r4.*cut.*\n.*r5.*over 16 MiB/);
  const har = JSON.parse(readFileSync(file, "utf8"));
  await validateHar(har);
  expect(har.log.entries).toMatchObject([
    {
      time: 2.5,
      timings: { send: 0, wait: 1, receive: 1.5 },
      request: {
        url: "http://products/caf%C3%A9/%7Bx%7D%25?q=a+b&q=%22%7C",
        queryString: [{ value: "a b" }, { value: '"|' }],
        cookies: [{ name: "a" }, { name: "b" }],
        postData: { text: "é" },
      },
      response: { content: { text: "{}", size: 2 }, cookies: [{ value: "1=2", expires: "2026-10-21T07:28:00.000Z" }] },
    },
    { response: { content: { text: call.body.toString("base64"), encoding: "base64" }, _trailers: [{ value: "0" }] } },
    { request: { url: "http://products.shop:80/x" }, response: { status: 0 } },
    { response: { bodySize: -1, content: { text: "sta" } } },
    { response: { content: { comment: expect.stringContaining("left out") } } },
  ]);
});
