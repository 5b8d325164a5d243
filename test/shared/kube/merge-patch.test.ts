import { expect, test } from "vitest";
import { exactMergePatch, mergePatch } from "../../../src/shared/kube/merge-patch.ts";

test("null deletes a key, objects merge, and an array is replaced whole", () => {
  const target = { gone: 1, nested: { kept: 1 }, list: [1, 2] };
  const patch = { gone: null, nested: { added: 2 }, list: [null], fresh: { never: null } };
  expect(mergePatch(target, patch)).toStrictEqual({ nested: { kept: 1, added: 2 }, list: [null], fresh: {} });
  expect(target).toStrictEqual({ gone: 1, nested: { kept: 1 }, list: [1, 2] });
});

test("__proto__ is a key like any other", () => {
  const text = '{"__proto__":{"polluted":true}}';
  const merged = mergePatch({}, JSON.parse(text));
  expect(JSON.stringify(merged)).toBe(text);
  expect(Object.getPrototypeOf(merged)).toBe(Object.prototype);
  expect({}).not.toHaveProperty("polluted");
});

test("an exact patch leaves nothing of the old value", () => {
  const old = { gone: 1, nested: { gone: 1, changed: 1 }, list: [1, 2] };
  const wanted = { nested: { changed: 2 }, list: [3], added: true };
  expect(mergePatch(old, exactMergePatch(old, wanted))).toStrictEqual(wanted);
});
