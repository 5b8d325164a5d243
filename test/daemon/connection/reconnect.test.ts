import { expect, test } from "vitest";
import { redial } from "../../../src/shared/tunnel/redial.ts";
import { localServer } from "../../support/loopback.ts";
import { until } from "../../support/until.ts";
import { interceptRequest, runningDaemon, sampleCluster, throughProxy } from "../setup.ts";

async function intercepting(plan = {}) {
  const sample = await sampleCluster(plan);
  const running = await runningDaemon(sample);
  await running.client.call("intercept", interceptRequest(await localServer()));
  return { sample, ...running };
}

test.concurrent("the slower of two attempts is discarded, and the winner is not cancelled", async () => {
  const attempts = [];
  const discarded = [];
  const attempt = (signal) => new Promise((resolve) => attempts.push({ signal, resolve }));
  const won = redial(
    { attempt, discard: (late) => discarded.push(late), onFailure() {} },
    new AbortController().signal,
  );
  await until(() => attempts.length === 2);
  attempts[1].resolve("second");
  expect(await won).toBe("second");
  expect(attempts.map(({ signal }) => signal.aborted)).toEqual([true, false]);
  attempts[0].resolve("first");
  await until(() => discarded.length > 0);
  expect(discarded).toEqual(["first"]);
});

test.concurrent("routes return with the tunnel although an attempt still hangs, and a new connection waits for the tunnel", async () => {
  const { sample, link, status, summary } = await intercepting();
  link.cut();
  await until(() => link.attempts > 1);
  expect(await status()).toMatchObject({
    healthy: false,
    tunnel: { state: "reconnecting" },
    intercepts: [{ state: "offline" }],
  });
  expect(await sample.answerTo("ana")).toMatch(/^products/);

  const waiting = throughProxy(summary.socks, "http://reviews/");
  link.up = true;
  expect(await waiting).toMatch(/^reviews/);
  expect(await sample.answerTo("ana")).toBe("laptop");
  expect(await status()).toMatchObject({ healthy: true, tunnel: { reconnects: 1 } });
});

test.concurrent("status does not call a tunnel healthy that drops bytes silently", async () => {
  const { link, status } = await intercepting();
  link.silence();
  expect(await status()).toMatchObject({ healthy: false, tunnel: { state: "silent", rttMs: null } });
  link.cut();
  link.up = true;
});

test.concurrent("a route that the agent has given up is declared again, or shown as failed while another holds its key", async () => {
  const { sample, link, status } = await intercepting({ timing: { graceMs: 1 } });
  link.cut();
  await until(() => !sample.isDiverted());
  const other = await runningDaemon(sample);
  await other.client.call("intercept", interceptRequest(await localServer("other")));

  link.up = true;
  const failed = await until(async () => (await status()).intercepts.find(({ state }) => state === "failed"));
  expect(failed.reason).toContain("ana");
  await other.client.call("leave", {});
  await until(async () => (await status()).healthy);
  expect(await sample.answerTo("ana")).toBe("laptop");
});

test.concurrent("routes move to the successor of an agent that shuts down", async () => {
  const { sample, status } = await intercepting();
  const successor = await sample.addAgent();
  await sample.agent.stop();
  await until(async () => (await status()).healthy && (await status()).agent.pod === successor.pod.metadata.name);
  expect(await sample.answerTo("ana")).toBe("laptop");
});

test.concurrent("leaving a route while the cluster is unreachable warns the user, and the route does not come back", async () => {
  const { sample, link, client } = await intercepting({ timing: { graceMs: 60_000 } });
  link.cut();
  const { left, warnings } = await client.call("leave", {});
  expect(left).toHaveLength(1);
  expect(warnings).toEqual([expect.stringContaining("by itself")]);
  link.up = true;
  await until(() => !sample.isDiverted());
  expect((await client.call("list", {})).routes).toEqual([]);
});
