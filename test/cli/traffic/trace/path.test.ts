import { expect, test } from "vitest";
import { findTracePath } from "../../../../src/cli/traffic/trace/path.ts";

const KEY = { carriers: ["baggage"] };
const PODS = { status: 200, ms: 1, by: "pods" };

function seen(service, from, start, end, more = {}) {
  const request = { method: "GET", target: "/", client: "10.0.0.1", fromAgent: !from, from: from ? [from] : [] };
  return { service, ...request, carriers: [], marked: false, start, end, answer: PODS, ...more };
}

/** The trace's request is sent at 100, and `a` serves it from 101 to 199. */
const pathOf = (sightings, more = {}) =>
  findTracePath({
    sightings: [seen("a", undefined, 101, 199, { ...KEY, marked: true }), ...sightings].sort(
      (x, y) => x.start - y.start,
    ),
    ...{ sent: 100, answered: 200, complete: true, meshed: [], entry: "a", ...more },
  });

test("on a quiet cluster, timing names the hop that drops the key, and none after it", () => {
  const { hops, drops, doubts } = pathOf([
    seen("b", "a", 110, 190, KEY),
    seen("c", "b", 120, 180),
    seen("d", "c", 130, 140),
  ]);
  expect(hops.map(({ service, parent, hasKey }) => [service, parent, hasKey])).toEqual([
    ["a", undefined, true],
    ["b", 0, true],
    ["c", 1, false],
    ["d", 2, false],
  ]);
  expect([drops, doubts]).toEqual([[{ by: "b", to: "c", lastKeyed: "b", basis: "timing" }], []]);
});

test.each([
  ["it was serving someone else too", [seen("a", "x", 105, 150)], {}],
  ["it also calls without being asked", [seen("b", "a", 10, 20)], {}],
  ["some requests went unseen", [], { complete: false }],
  ["a mesh hides whom else it serves", [], { meshed: ["a"] }],
  ["a mesh hides its other calls", [], { meshed: ["b"] }],
])("a drop is only reported as possible if %s", (_, others, more) => {
  const { drops, doubts } = pathOf([seen("b", "a", 110, 120), ...others], more);
  expect([drops, doubts]).toEqual([[], [{ by: "a", to: "b", requests: 1, byHadKey: true }]]);
});

test("other traffic that has its own explanation does not make a drop uncertain", () => {
  const earlier = [seen("a", "x", 10, 40), seen("b", "a", 20, 30)];
  expect(pathOf([...earlier, seen("b", "a", 110, 120)]).drops).toMatchObject([{ by: "a", basis: "timing" }]);
});

test("the trace id proves a drop, whatever other traffic there is", () => {
  const busy = [seen("a", "x", 105, 150), seen("b", "a", 108, 109), seen("b", "a", 110, 120, { marked: true })];
  expect(pathOf(busy)).toMatchObject({ drops: [{ by: "a", to: "b", basis: "trace-id" }], doubts: [] });
});

test("a hop that passes the key on is not blamed for other people's requests", () => {
  const { hops, drops, doubts } = pathOf([
    seen("b", "a", 105, 106),
    seen("b", "a", 110, 120, KEY),
    seen("b", "x", 130, 140),
  ]);
  expect([hops.length, drops, doubts]).toEqual([2, [], []]);
});

test("an unwatched caller is named, and not blamed", () => {
  expect(pathOf([seen("c", "b", 110, 120, { marked: true })]).drops).toEqual([
    { by: "b", to: "c", lastKeyed: "a", basis: "trace-id" },
  ]);
  expect(pathOf([seen("c", "b", 110, 120)])).toMatchObject({ drops: [], doubts: [{ by: "b", byHadKey: false }] });
});

test("a laptop's calls cannot be told from another laptop's by timing", () => {
  const onLaptop = seen("b", "a", 110, 190, { ...KEY, answer: { ...PODS, by: "intercept", to: "localhost:8000" } });
  expect(pathOf([onLaptop, seen("c", undefined, 120, 130)])).toMatchObject({
    drops: [],
    doubts: [{ by: "b", to: "c" }],
  });
});

test("it says when other requests carry the same key", () => {
  expect([pathOf([]).keyIsShared, pathOf([seen("b", "a", 10, 20, KEY)]).keyIsShared]).toEqual([false, true]);
});
