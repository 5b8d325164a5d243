import * as v from "valibot";
import { expect, test } from "vitest";
import { needs } from "../support/platform.ts";
import { APIS } from "./apis.ts";
import { fixtureJson } from "./fixtures.ts";
import { SCENARIOS } from "./scenarios.ts";
import { missingFrom } from "./shape.ts";

const apiNamed = (name) => APIS.find(([each]) => each === name)[1];

/** Returns `sent` without the fields that `read` lacks. */
function onlyFieldsOf(read, sent) {
  if (typeof sent !== "object" || sent === null) return sent;
  if (Array.isArray(sent)) return sent.map((item, index) => onlyFieldsOf(read[index], item));
  const kept = Object.entries(sent).filter(([name]) => name in read);
  return Object.fromEntries(kept.map(([name, value]) => [name, onlyFieldsOf(read[name], value)]));
}

/**
 * Reads a call of the release with today's schemas, and throws if they refuse it. The release sent a few fields that it
 * never read, and those are dropped here. names.test.ts checks that the schemas keep every field that it did read.
 */
function readToday(apiName, { request, response }) {
  const isEnclosed = request.params.method !== undefined;
  const { method, params } = isEnclosed ? request.params : request;
  const schemas = apiNamed(isEnclosed ? request.method : apiName)[method];
  expect(schemas, `the call ${method}`).toBeDefined();
  expect(v.parse(schemas.params, params), `the params of ${method}`).toMatchObject(params);
  if (!response?.result) return { request, response };
  const result = onlyFieldsOf(v.parse(schemas.result, response.result), response.result);
  return { request, response: { ...response, result } };
}

const API_ON = { daemonSocket: "daemon", tunnel: "agent", forwarderSocket: "forwarder", helperSocket: "root helper" };

test.each(SCENARIOS)("%s: exit codes, JSON output and messages keep their shapes", async (name, scenario) => {
  needs("signals");
  const released = fixtureJson(`scenarios/${name}.json`);
  for (const [wire, apiName] of Object.entries(API_ON)) {
    for (const [method, calls] of Object.entries(released[wire] ?? {})) {
      released[wire][method] = calls.map((call) => readToday(apiName, call));
    }
  }

  const today = await scenario();
  for (const [label, { exitCode }] of Object.entries(released.commands)) {
    expect.soft(today.commands[label]?.exitCode, `the exit code of ${label}`).toBe(exitCode);
  }
  expect(missingFrom(today, released)).toEqual([]);
});
