import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { AGENT_COMMAND, CODE_FOLDER, packAgentCode } from "../../../../src/shared/resources/install/pod.ts";
import { scratchFolder } from "../../../support/folders.ts";
import { needs } from "../../../support/platform.ts";

/** Runs the container's command on the ConfigMap's files. */
function container(code) {
  const { data, binaryData } = packAgentCode(code);
  const folder = scratchFolder(data);
  for (const [name, text] of Object.entries(binaryData)) writeFileSync(join(folder, name), text, "base64");
  const [shell, ...args] = AGENT_COMMAND.map((word) => word.replace(CODE_FOLDER, folder));
  const parent = spawn(shell, args, { stdio: ["ignore", "pipe", "ignore"] });
  const lines = createInterface(parent.stdout)[Symbol.asyncIterator]();
  const status = once(parent, "exit").then(([code]) => code);
  onTestFinished(async () => {
    parent.kill();
    await status;
  });
  return { parent, status, line: async () => (await lines.next()).value };
}

const AGENT = `
  process.on("SIGTERM", () => setTimeout(() => { console.log("drained"); process.exit(0); }, 50));
  setInterval(() => {}, 1000);
  if (require.main === module) console.log(String(process.pid));`;

describe("the agent's supervisor script", () => {
  beforeEach(() => needs("sh"));

  test("starts a killed agent again, however often", async () => {
    const { line } = container(AGENT);
    for (let i = 0; i < 5; i++) process.kill(Number(await line()), "SIGKILL");
    expect(await line()).toMatch(/^\d+$/);
  });

  test("passes SIGTERM on, and ends only after the agent", async () => {
    const { parent, status, line } = container(AGENT);
    const pid = Number(await line());
    parent.kill("SIGTERM");
    expect(await status).toBe(0);
    expect(() => process.kill(pid, 0)).toThrow(/ESRCH/);
    expect([await line(), await line()]).toEqual(["drained", undefined]);
  });

  test("gives up on an agent that never starts, and exits with its status", async () => {
    expect(await container("process.exit(7)").status).toBe(7);
  });
});
