import fc from "fast-check";
import * as v from "valibot";
import { expect, test } from "vitest";
import { choosePod } from "../../src/forwarder/destination.ts";
import { matchesLabelQuery, matchesSelector } from "../../src/shared/kube/labels.ts";
import { PODS } from "../../src/shared/kube/objects.ts";
import {
  dataFrameHeader,
  FIN,
  pingFrame,
  resetFrame,
  SpdyFrameReader,
} from "../../src/shared/kube/port-forward/spdy-frames.ts";
import { labelQueryFor, parseForwardSpec, parseSelector } from "../../src/shared/protocol/forwarder/forward-spec.ts";
import { pod } from "./setup.ts";

test("kubectl's forms of ports, addresses and times are read", () => {
  const words = ["deployments.v1.apps/web", "80", "8080:80", ":80", "0:http", "http"];
  expect(parseForwardSpec({ words, address: ["localhost,::", "::"], podRunningTimeout: "1m30.5s" })).toEqual({
    subject: { kind: "deployment", name: "web" },
    ports: [
      { remote: 80 },
      { local: 8080, remote: 80 },
      { local: 0, remote: 80 },
      { local: 0, remote: "http" },
      { remote: "http" },
    ],
    addresses: ["localhost", "::"],
    podTimeoutMs: 90_500,
  });
});

test.each([
  [{ words: ["svc/web"] }, "at least one port"],
  [{ words: ["servise/web", "80"] }, 'type "servise"'],
  [{ words: ["svc/web", "1:2:3"] }, "not a port to forward"],
  [{ words: ["svc/web", "80:0"] }, "ports go from 1"],
  [{ words: ["svc/web", "80"], selector: "a=b" }, "Both"],
  [{ words: ["80"], selector: "" }, "not a label selector"],
  [{ words: ["80"], selector: "a in (b" }, "not a label selector"],
  [{ words: ["web", "80"], podRunningTimeout: "5s!" }, "not a time"],
])("%j is wrong usage", (given, message) => {
  expect(() => parseForwardSpec(given)).toThrow(
    expect.objectContaining({ code: "usage", message: expect.stringContaining(message) }),
  );
});

test("any arguments give a forward spec or a usage error", () => {
  const word = fc.string({ unit: fc.constantFrom(..."svc/po:80-.,=!() in\n") });
  const parses = (words, selector) => {
    try {
      return parseForwardSpec({ words, selector }).ports.length > 0;
    } catch (error) {
      return error.code === "usage";
    }
  };
  fc.assert(fc.property(fc.array(word, { maxLength: 3 }), fc.option(word, { nil: undefined }), parses), { seed: 1 });
});

test.each([
  ["app=web,tier==front", true],
  ["app in (db, web), !canary", true],
  ["tier,app notin (db)", true],
  ["app!=web", false],
  ["app=web,canary", false],
])("the selector %s matches: %s", (text, matches) => {
  const labels = { app: "web", tier: "front" };
  expect(matchesSelector(parseSelector(text), labels)).toBe(matches);
  if (matches) expect(matchesLabelQuery(labelQueryFor(parseSelector(text)), labels)).toBe(true);
});

test("the oldest ready pod is chosen first, kept while it is usable, and replaced by the newest", () => {
  const parsedPod = (name, options) => v.parse(PODS.schema, pod(name, options));
  const [old, middle, young] = [3, 2, 1].map((age) => parsedPod(`aged-${age}`, { age }));
  const [terminating, unready] = [parsedPod("aged-3", { deleted: true }), parsedPod("aged-3", { ready: false })];
  expect(choosePod([young, old, middle], undefined, false)).toBe(old);
  expect(choosePod([young, old], old, false)).toBe(old);
  expect(choosePod([terminating, middle, young], old, false)).toBe(young);
  expect(choosePod([unready, young], old, false)).toBe(young);
  expect(choosePod([unready], old, false)).toBe(unready);
  expect(choosePod([unready], young, false)).toBeUndefined();
  expect(choosePod([unready], young, true)).toBe(unready);
});

test("frames read the same however the bytes are split", () => {
  const frame = fc.oneof(
    fc.constantFrom({ bytes: pingFrame(1), events: "[6 1]" }, { bytes: resetFrame(3), events: "[3 3]" }),
    fc.tuple(fc.string(), fc.boolean()).map(([text, fin]) => ({
      bytes: Buffer.concat([dataFrameHeader(7, text.length, fin ? FIN : 0), Buffer.from(text)]),
      events: text + (fin ? "[fin 7]" : ""),
    })),
  );
  const check = (frames, size) => {
    let events = "";
    const reader = new SpdyFrameReader({
      data: (id, bytes, fin) => (events += bytes + (fin ? `[fin ${id}]` : "")),
      control: (type, id) => (events += `[${type} ${id}]`),
    });
    const all = Buffer.concat(frames.map(({ bytes }) => bytes));
    for (let at = 0; at < all.length; at += size) reader.read(all.subarray(at, at + size));
    expect(events).toBe(frames.map((each) => each.events).join(""));
  };
  fc.assert(fc.property(fc.array(frame), fc.integer({ min: 1, max: 40 }), check), { seed: 1 });
});
