import { onTestFinished } from "vitest";
import { lab } from "../../cluster/support/laptop.ts";
import type { Shop } from "./support/shop.ts";
import type { Fault, FaultContext } from "./support/suite.ts";

/** Returns a function that sends a signal to the daemon, and returns the time at which it was sent. */
async function daemonSignaller({ laptop }: Shop) {
  const { pid } = (await laptop.status()).daemon;
  return async (name: "KILL" | "STOP" | "CONT") => Number(await laptop.shell(`date +%s%3N; kill -${name} ${pid}`));
}

/** `leave` and `comeBack` each return the time at which they acted. */
async function expectAbsenceFailsNoRequest(
  { load, keyed, recordTime, expectFailures }: FaultContext,
  leave: () => Promise<number>,
  comeBack?: () => Promise<number>,
) {
  if (comeBack) onTestFinished(async () => void (await comeBack()));
  recordTime("Keyed requests go to the pods", await keyed.waitUntilTheyReach("pods", await leave()), 10_000);
  if (comeBack)
    recordTime("Then the intercept is back", await keyed.waitUntilTheyReach("laptop", await comeBack()), 3000);
  expectFailures(await load.stop(), 0);
}

const timed =
  (...argv: string[]) =>
  async () => {
    const at = Date.now();
    await lab(...argv);
    return at;
  };

export function laptopFaults(fault: Fault) {
  fault("The daemon freezes, then thaws", async (context) => {
    const signal = await daemonSignaller(context.shop);
    await expectAbsenceFailsNoRequest(
      context,
      () => signal("STOP"),
      () => signal("CONT"),
    );
  });

  fault("The link drops all bytes, then returns", (context) =>
    expectAbsenceFailsNoRequest(context, timed("unplug", "laptop1"), timed("restore")),
  );

  fault("The daemon is killed", async (context) => {
    const signal = await daemonSignaller(context.shop);
    await expectAbsenceFailsNoRequest(context, () => signal("KILL"));
  });
}
