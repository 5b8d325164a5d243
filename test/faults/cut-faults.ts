import { expect } from "vitest";
import { type Fault, type Scene, sideBySide } from "./support/suite.ts";
import { type Cut, openWriteGate } from "./support/write-gate.ts";

/** An origin and two patches of the Service; a fallback slice; and a detour slice. */
function fewestWrites({ stage: { setUp } }: Scene) {
  return 3 + Number(setUp.fallback) + Number(setUp.via === "slices");
}

/**
 * Cuts `intercept` at its first write and then `leave` at its first, then each at its second, and so on until neither
 * has a write left. The daemon repeats a command on the next agent, so each must also succeed.
 */
async function cutEveryWrite(scene: Scene) {
  const { stage, keyed, load, time, failures, fact } = scene;
  const gate = await openWriteGate(stage);
  const cuts: Record<"restoring" | "diverting", Cut[]> = { restoring: [], diverting: [] };

  for (let allowed = 0; cuts.restoring.length === allowed || cuts.diverting.length === allowed; allowed++) {
    const left = await gate.cutAfter(allowed, async () => {
      await stage.laptop.run("leave", "products");
      await stage.restored(Date.now());
    });
    await keyed.goTo("pods", Date.now());
    if (left.cut) cuts.restoring.push(left.cut);

    const { outcome, cut } = await gate.cutAfter(allowed, () => stage.intercept());
    expect(outcome, `cut at write ${allowed + 1}, ${cut?.write}: ${outcome.stderr}`).toMatchObject({ code: 0 });
    await keyed.goTo("laptop", Date.now());
    if (cut) cuts.diverting.push(cut);
  }

  expect(cuts.diverting.length).toBeGreaterThanOrEqual(fewestWrites(scene));
  expect(cuts.restoring.length).toBeGreaterThanOrEqual(fewestWrites(scene));
  fact("Cuts finished: diverting, restoring", `${cuts.diverting.length}, ${cuts.restoring.length}`);
  const losses = await load.stop();
  failures(losses);
  const kills = [...cuts.restoring, ...cuts.diverting].map(({ killedAt }) => killedAt);
  const sinceKill = ({ failedAt }) => failedAt - Math.max(...kills.filter((at) => at <= failedAt));
  expect
    .soft(
      losses.failures.filter((failure) => sinceKill(failure) > 3000),
      "failures long after a kill",
    )
    .toEqual([]);
  time("Unkeyed traffic whole again, at worst", { ms: Math.max(0, ...losses.failures.map(sinceKill)), target: 3000 });
}

export function cutFaults(fault: Fault) {
  fault("The agent is killed before each write of diverting and restoring", (scenes) =>
    sideBySide(scenes, cutEveryWrite),
  );
}
