import { PassThrough } from "node:stream";
import { expect, test } from "vitest";
import { sendTraceRequest } from "../../../src/daemon/traffic/trace.ts";
import { until } from "../../support/until.ts";

test("a trace's timeout also bounds the dial, and a connection that comes later is closed", async () => {
  let connected = (_stream) => {};
  const result = await sendTraceRequest({
    request: { url: "http://products/", method: "GET", headers: [], timeoutMs: 50 },
    key: "key",
    traceId: "0".repeat(32),
    dial: () => new Promise((resolve) => (connected = resolve)),
    signal: new AbortController().signal,
  });
  expect(result).toEqual({ failure: "No response came within 0.05 s." });
  const late = new PassThrough();
  connected(late);
  await until(() => late.destroyed);
});
