// Runs on the lab's first laptop; bench/run puts it there.
import { cpus, loadavg, release, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { agentMemory, unkeyed } from "./agent.ts";
import { commands, manyServices } from "./commands.ts";
import { recording } from "./recording.ts";
import { Report } from "./report.ts";
import { soak } from "./soak.ts";
import { createStage, removeStage } from "./stage.ts";
import { tunnel } from "./tunnel.ts";

const PARTS: Record<string, (report: Report) => Promise<void>> = {
  memory: agentMemory,
  near: (report) => tunnel(report, "lab"),
  far: (report) => tunnel(report, "far"),
  unkeyed,
  commands,
  recording,
  services: manyServices,
  soak,
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: "string", default: "3" } },
});
const rounds = Number(values.rounds);
const chosen = positionals.length > 0 ? positionals : Object.keys(PARTS).filter((name) => name !== "soak");
if (!Number.isInteger(rounds) || rounds < 1 || chosen.some((name) => !Object.hasOwn(PARTS, name))) {
  console.error(`Usage: npm run bench -- [--rounds N] [${Object.keys(PARTS).join("] [")}]`);
  process.exit(2);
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
try {
  await createStage();
  for (const name of chosen) await PARTS[name]?.(report);
} finally {
  await removeStage();
}
console.log(`${report.table()}\n\n${JSON.stringify({ machine, rounds, rows: report.json() })}`);
