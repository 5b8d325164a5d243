import { expect } from "vitest";
import { ROUTER_MEMORY_BYTES } from "../../../src/shared/resources/router/obstacles.ts";
import { keyed as withKey } from "../../cluster/support/expectations.ts";
import { until } from "../../support/until.ts";
import type { ContainerProcess } from "./support/container.ts";
import { Load } from "./support/load.ts";
import type { Pressure } from "./support/program/pressure.ts";
import { asProgram } from "./support/program.ts";
import { EVENTUALLY, KEY } from "./support/shop.ts";
import type { Fault, FaultContext } from "./support/suite.ts";

/**
 * The pod's connection tracking remembers for ten seconds each connection that the old router's end reset. A new
 * connection from the same source port could be sent to that router's closed port, and count against the next fault.
 */
async function forgetEndedRouter(successor: ContainerProcess, portsBefore: number[]) {
  const ports = await successor.listeningPorts();
  for (const port of portsBefore.filter((each) => !ports.includes(each))) await successor.forgetConnectionsTo(port);
}

/** A failure through a Service does not say which pod it met, so each pod also gets load at its own address. */
async function expectOnlyItsPodSuffers(context: FaultContext, signal: "KILL" | "STOP") {
  const { shop, load, recordTime, recordFailures, expectFailures } = context;
  const [victim, other] = await shop.pods();
  const [atVictim, atOther] = await Promise.all(
    [victim, other].map(async ({ http, grpc }) => Load.start(asProgram(await shop.newCaller()), [http, grpc])),
  );
  const router = await shop.routerOf(victim.name);
  const portsBefore = await router.listeningPorts();
  const at = await router.signal(signal);
  try {
    // A keyed request that the application responds to has passed no router. None waits for the one before it, which
    // may hang.
    const responders: string[] = [];
    const isReplaced = () => {
      shop.caller.sendOnce(victim.http, withKey(KEY)).then(
        (by) => responders.push(by),
        () => {},
      );
      return responders.at(-1) === "laptop";
    };
    await until(isReplaced, { what: "a new router", ...EVENTUALLY, interval: 100 });
    expect(responders, "new connections reach the application before the new router comes").toContain(victim.name);
    recordTime("The pod has a new router", Date.now() - at);
    expect((await shop.routerOf(victim.name)).container).not.toBe(router.container);
  } finally {
    // A frozen router holds the connections that it had. Traefik goes on using one of them for gRPC until it closes.
    if (signal === "STOP") await router.signal("KILL");
  }

  const [throughService, ofVictim, ofOther] = await Promise.all([load.stop(), atVictim.stop(), atOther.stop()]);
  recordFailures(throughService);
  expectFailures(ofOther, 0, "Requests to the other pod failed");
  const onNew = ofVictim.failures.filter(({ connection }) => connection === "new");
  recordTime("New connections to its pod fail for", Math.max(0, ...onNew.map(({ sentAt }) => sentAt - at)), 1500);
  await forgetEndedRouter(await shop.routerOf(victim.name), portsBefore);
}

const mebibytes = (bytes: number) => `${Math.round(bytes / 2 ** 20)} MiB`;

/** Waits until the most memory that the router has had stays the same for a while. */
async function waitForPeak(router: ContainerProcess) {
  const peaks: number[] = [];
  const isSteady = async () => {
    peaks.push(await router.peakMemory());
    return peaks.at(-5) === peaks.at(-1);
  };
  await until(isSteady, { what: "the router's memory to stop growing", ...EVENTUALLY });
}

/** Applies each pressure in turn to one pod, with as many connections as it names. */
async function expectBoundedMemory(
  context: FaultContext,
  headers: Record<string, string>,
  pressures: [Pressure, number][],
) {
  const { shop, load, recordText, recordFailures } = context;
  const [pod] = await shop.pods();
  const router = await shop.routerOf(pod.name);
  const atRest = await router.peakMemory();
  for (const [pressure, connections] of pressures) {
    const caller = asProgram(await shop.newCaller());
    await caller.press(pressure, connections, pressure === "unreadGrpcCalls" ? pod.grpc : pod.http, headers);
    await waitForPeak(router);
    await caller.close();
    // An overloaded router leaves the path, where the next pressure would miss it.
    await shop.waitForRouters();
  }
  // This throws if the router has died, for instance of a full heap.
  const peak = await router.peakMemory();
  const text = `${mebibytes(peak)} of ${mebibytes(ROUTER_MEMORY_BYTES)}`;
  recordText("The router's peak memory", peak > ROUTER_MEMORY_BYTES ? `**${text}**` : text);
  recordFailures(await load.stop());
  expect(peak, "the pressure has reached the router").toBeGreaterThan(atRest);
  expect(peak).toBeLessThanOrEqual(ROUTER_MEMORY_BYTES);
}

export function routerFaults(fault: Fault) {
  fault("Slow and hostile callers", (context) =>
    expectBoundedMemory(context, {}, [
      ["unreadDownload", 100],
      ["unreadUpload", 100],
      ["unfinishedHead", 4000],
      ["unreadGrpcCalls", 40],
    ]),
  );

  fault("One router is killed", (context) => expectOnlyItsPodSuffers(context, "KILL"));

  // The router that has just been replaced gives this test a peak of its own.
  fault("A flood of keyed requests", (context) =>
    expectBoundedMemory(context, withKey(KEY), [
      ["flood", 500],
      ["unreadDownload", 100],
      ["unreadUpload", 100],
      ["unreadGrpcCalls", 40],
    ]),
  );

  fault("One router freezes", (context) => expectOnlyItsPodSuffers(context, "STOP"));
}
