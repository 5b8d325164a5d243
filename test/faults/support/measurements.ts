// The fault tests assert outcomes and never durations, which depend on how busy the machine is. They only record the
// durations here, and `npm run bench -- recovery` reports them against their targets.
import { appendFileSync } from "node:fs";
import type { Measurement } from "../../../bench/recovery.ts";

const FILE = process.env.DEVTUNNEL_TEST_MEASUREMENTS;

/** Whether the benchmark started this run. */
export const isBenchmark = Boolean(FILE);

export function record(measurement: Measurement) {
  if (FILE) appendFileSync(FILE, `${JSON.stringify(measurement)}\n`);
}
