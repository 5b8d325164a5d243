// The benchmark of speed, memory and recovery times. bench/run bundles it, and runs it on the lab's first laptop.
import { cpus, loadavg, release, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { agentMemory, unkeyed } from "./agent.ts";
import { commands, manyServices } from "./commands.ts";
import { recording } from "./recording.ts";
import { readMeasurements, recoveryTable } from "./recovery.ts";
import { Report } from "./report.ts";
import { routers } from "./routers.ts";
import { soak } from "./soak.ts";
import { tunnel } from "./tunnel.ts";
import { createWorkloads, removeWorkloads } from "./workloads.ts";

const PARTS: Record<string, (report: Report) => Promise<void>> = {
  memory: agentMemory,
  near: (report) => tunnel(report, "lab"),
  far: (report) => tunnel(report, "far"),
  unkeyed,
  commands,
  routers,
  recording,
  services: manyServices,
  soak,
};

/** The fault suite measures this part, outside the laptop. bench/run runs it first, and passes its file. */
const RECOVERY = "recovery";
const NAMES = [...Object.keys(PARTS), RECOVERY];

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: "string", default: "3" }, list: { type: "boolean" }, measurements: { type: "string" } },
});
const rounds = Number(values.rounds);
const chosen = positionals.length > 0 ? positionals : NAMES.filter((name) => name !== "soak");
if (!Number.isInteger(rounds) || rounds < 1 || chosen.some((name) => !NAMES.includes(name))) {
  console.error(`Usage: npm run bench -- [--rounds N] [${NAMES.join("] [")}]`);
  process.exit(2);
}
if (values.list) {
  console.log(chosen.join("\n"));
  process.exit();
}

const machine = {
  cpu: cpus()[0]?.model,
  cores: cpus().length,
  gigabytes: Math.round(totalmem() / 2 ** 30),
  linux: release(),
  node: process.version,
  loadBefore: loadavg()[0],
};
const report = new Report(rounds);
const parts = chosen.flatMap((name) => PARTS[name] ?? []);
if (parts.length > 0) {
  try {
    await createWorkloads();
    for (const part of parts) await part(report);
  } finally {
    await removeWorkloads();
  }
  console.log(`${report.table()}\n`);
}
const recovery = values.measurements ? readMeasurements(values.measurements) : [];
if (recovery.length > 0) console.log(`${recoveryTable(recovery)}\n`);
console.log(JSON.stringify({ machine, rounds, rows: report.json(), recovery }));
