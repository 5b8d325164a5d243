import { expect, onTestFinished, test } from "vitest";
import type { Measurement } from "../../../../bench/recovery.ts";
import { keyed } from "../../../cluster/support/expectations.ts";
import { record } from "../../support/measurements.ts";
import { KeyedRequests } from "../../support/traffic.ts";
import { Load, type LoadResult } from "./load.ts";
import { asProgram } from "./program.ts";
import { KEY, type Shop } from "./shop.ts";

const FAILED = "Unkeyed requests failed";

/** Records one fault's figures for the benchmark. */
export function figuresOf(fault: string) {
  const note = (measure: string, value: Measurement["value"]) => record({ fault, setUp: "In the pod", measure, value });
  return {
    recordTime: (measure: string, ms: number, targetMs?: number) => note(measure, { ms, targetMs }),
    recordText: (measure: string, text: string) => note(measure, { text }),
    recordFailures: ({ sent, failures }: LoadResult, measure = FAILED) =>
      note(measure, { failed: failures.length, sent }),
    /** Requires that no more than `allowed` requests failed, and records the count. */
    expectFailures({ sent, failures }: LoadResult, allowed: number, measure = FAILED) {
      note(measure, { failed: failures.length, sent, allowed });
      expect.soft(failures.length, JSON.stringify(failures.slice(0, 8), null, 1)).toBeLessThanOrEqual(allowed);
    },
  };
}

export interface FaultContext extends ReturnType<typeof figuresOf> {
  shop: Shop;
  load: Load;
  keyed: KeyedRequests;
}

interface FaultOptions {
  /** Set if the test itself writes the Service or the workload, as their team would. */
  teamWrites?: boolean;
}

/** Declares a test. It begins with a working intercept, and with steady load through every entrance. */
export type Fault = (name: string, inject: (context: FaultContext) => Promise<unknown>, options?: FaultOptions) => void;

export function faultsOn(shop: Shop): Fault {
  return (name, inject, { teamWrites = false } = {}) =>
    test(name, { timeout: 400_000 }, async () => {
      const before = await teamsObjects(shop);
      await ensureIntercepted(shop);
      const caller = await shop.newCaller();
      const [{ address }] = shop.entrances();
      const keyedRequests = new KeyedRequests(caller, `http://${address}/`, KEY);
      onTestFinished(() => keyedRequests.stop());
      const load = await Load.start(asProgram(caller), shop.entrances());

      await inject({ shop, load, keyed: keyedRequests, ...figuresOf(name) });

      const after = await teamsObjects(shop);
      expect(after.flatMap(({ managers }) => managers).join()).not.toMatch(/devtunnel/);
      if (!teamWrites) expect(after, "the Service and the workload are as they were").toEqual(before);
      expect(await shop.local.requestsByUserAgent(), "no probe has reached the laptop").not.toHaveProperty(
        "kube-probe",
      );
    });
}

/** Connects and intercepts again if the last test ended either, and checks that every entrance passes the routers. */
export async function ensureIntercepted(shop: Shop) {
  await shop.connect();
  if ((await shop.laptop.status()).intercepts.length === 0) await shop.intercept();
  await shop.waitForRouters();
  await shop.resetTraefikConnections();
  expect(await shop.responders(shop.entrances(), keyed(KEY))).toEqual(["laptop"]);
}

/**
 * Describes the Service and the Deployment that it selects. A pod that restarts, or that fails its probes, changes the
 * Deployment's status, and so its `resourceVersion` too.
 */
export async function teamsObjects({ namespace, colour }: Shop) {
  const { items } = await namespace.get("service/products", `deployment/${colour}`, "--show-managed-fields");
  return items.map(({ metadata: { name, resourceVersion, managedFields } }) => {
    return { name, resourceVersion, managers: managedFields.map(({ manager }) => manager) };
  });
}
