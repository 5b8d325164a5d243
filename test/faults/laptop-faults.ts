import { expect, onTestFinished } from "vitest";
import { podOf } from "../cluster/support/expectations.ts";
import { lab } from "../cluster/support/laptop.ts";
import { EVENTUALLY } from "../cluster/support/waiting.ts";
import { until } from "../support/until.ts";
import type { Environment } from "./support/environment.ts";
import { type Fault, type FaultContext, inParallel } from "./support/suite.ts";

/** Returns a function that sends a signal to the environment's daemon, and returns the time at which it was sent. */
async function daemonSignaller({ laptop }: Environment) {
  const { pid } = (await laptop.status()).daemon;
  return async (name: "KILL" | "STOP" | "CONT") => Number(await laptop.shell(`date +%s%3N; kill -${name} ${pid}`));
}

async function freeze(environment: Environment) {
  const signal = await daemonSignaller(environment);
  onTestFinished(async () => void (await signal("CONT")));
  return { frozenAt: await signal("STOP"), thaw: () => signal("CONT") };
}

/** Drops all packets from both laptops, and returns the time just before. */
async function unplug() {
  const at = Date.now();
  onTestFinished(async () => void (await lab("restore")));
  await lab("unplug", "laptop1");
  await lab("unplug", "laptop2");
  return at;
}

/** Undoes `unplug`, and returns the time just before. */
async function plugIn() {
  const at = Date.now();
  await lab("restore");
  return at;
}

/**
 * The agent must give up on the laptop well before it restores the Service, or keyed requests would hang until then.
 */
async function expectKeyedGoToPods({ environment, keyed, recordTime }: FaultContext, since: number) {
  recordTime("Keyed requests go to the pods", await keyed.waitUntilTheyReach("pods", since), 10_000);
  expect(await environment.isDiverted(), "the Service is still diverted").toBe(true);
}

async function expectRestored({ environment, recordTime }: FaultContext, since: number) {
  recordTime("Service restored", await environment.waitUntilRestored(since), 60_000);
}

/** Notes the laptop's addresses and routes. Returns a function that checks that the same ones return by themselves. */
async function rememberConnection({ environment, keyed, load, recordTime, expectFailures }: FaultContext) {
  const routes = ({ key, socks, intercepts }) => ({ key, socks, to: intercepts.map(({ to }) => to) });
  const [before, { address }] = [await environment.waitUntilHealthy(), await environment.callFromLaptop()];
  return async (since: number) => {
    const called = await until(() => environment.callFromLaptop(), {
      what: "a call from the laptop",
      timeout: EVENTUALLY.timeout,
    });
    recordTime("Then the same address works", Date.now() - since, 3000);
    expect(called).toEqual({ address, by: podOf("products") });
    recordTime("Then the intercept is back", await keyed.waitUntilTheyReach("laptop", since), 3000);
    expect(routes(await environment.waitUntilHealthy())).toEqual(routes(before));
    expectFailures(await load.stop(), 0);
  };
}

async function expectUnhealthyStatus({ laptop }: Environment) {
  const { code, stdout } = await laptop.attempt("status", "-o", "json");
  expect({ code, ...JSON.parse(stdout) }).toMatchObject({ code: 3, healthy: false });
}

/** Counts the lines of the hosts file and of the firewall that mention devtunnel. */
const COUNT_OUR_LINES = "{ cat /etc/hosts; sudo nft list tables; sudo iptables-save; } | grep -ci devtunnel || true";

export function laptopFaults(fault: Fault) {
  fault("The daemon is killed", (contexts) =>
    inParallel(contexts, async (context) => {
      const { laptop, setUp } = context.environment;
      const ourLines = async () => Number(await laptop.shell(COUNT_OUR_LINES));
      if (setUp.sudo) expect(await ourLines()).toBeGreaterThan(1);
      const killedAt = await (await daemonSignaller(context.environment))("KILL");
      if (setUp.sudo) {
        await until(async () => (await ourLines()) === 0, { what: "the names and rules to go" });
        context.recordTime("Hosts block and rules gone", Date.now() - killedAt, 2000);
      }
      await expectKeyedGoToPods(context, killedAt);
      await expectRestored(context, killedAt);
      context.expectFailures(await context.load.stop(), 0);
    }),
  );

  // This daemon thaws while the agent still keeps its routes. The sleeping laptop below stays away for longer.
  fault("The daemon freezes, then thaws", (contexts) =>
    inParallel(contexts, async (context) => {
      const expectSameConnection = await rememberConnection(context);
      const { frozenAt, thaw } = await freeze(context.environment);
      await expectUnhealthyStatus(context.environment);
      await expectKeyedGoToPods(context, frozenAt);
      await expectSameConnection(await thaw());
    }),
  );

  fault("The link drops all bytes, then returns", async (contexts) => {
    const checks = await inParallel(contexts, rememberConnection);
    const unpluggedAt = await unplug();
    await inParallel(contexts, async (context) => {
      await expectUnhealthyStatus(context.environment);
      await expectKeyedGoToPods(context, unpluggedAt);
      await expectRestored(context, unpluggedAt);
    });
    const pluggedInAt = await plugIn();
    await inParallel(checks, (expectSameConnection) => expectSameConnection(pluggedInAt));
  });

  fault("The laptop sleeps until its Service is restored, then wakes", async (contexts) => {
    const checks = await inParallel(contexts, rememberConnection);
    const frozen = await inParallel(contexts, ({ environment }) => freeze(environment));
    const asleepAt = await unplug();
    await inParallel(contexts, (context) => expectRestored(context, asleepAt));
    const wokeAt = await plugIn();
    await inParallel(frozen, ({ thaw }) => thaw());
    await inParallel(checks, (expectSameConnection) => expectSameConnection(wokeAt));
  });
}
