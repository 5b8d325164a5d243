import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import fc from "fast-check";
import * as v from "valibot";
import { describe, expect, onTestFinished, test } from "vitest";
import { PODS } from "../../../../src/shared/kube/objects.ts";
import {
  containersToAttach,
  currentAttachedRouter,
  MAX_ROUTERS_PER_POD,
} from "../../../../src/shared/resources/router/containers.ts";
import {
  attachObstacle,
  memoryObstacle,
  ROUTER_MEMORY_BYTES,
} from "../../../../src/shared/resources/router/obstacles.ts";
import { dial, freePort } from "../../../support/loopback.ts";
import { until } from "../../../support/until.ts";

const IMAGES = { code: 'console.log("ran")', image: "node", nftImage: "nft" };
const podWith = (spec = {}, status = {}) =>
  v.parse(PODS.schema, { metadata: { name: "p" }, spec: { containers: [{ name: "app" }], ...spec }, status });
const attached = (states = {}) =>
  podWith(
    { ephemeralContainers: containersToAttach(podWith(), IMAGES) },
    { ephemeralContainerStatuses: Object.entries(states).map(([name, state]) => ({ name, state })) },
  );

describe("attaching", () => {
  test("only the container that loads the rules has a privilege", () => {
    const [rules, router] = containersToAttach(podWith(), IMAGES);
    expect(rules.securityContext.capabilities).toEqual({ drop: ["ALL"], add: ["NET_ADMIN"] });
    expect(router.securityContext).toMatchObject({ runAsNonRoot: true, allowPrivilegeEscalation: false });
    expect(router.securityContext.capabilities).toEqual({ drop: ["ALL"] });
  });

  test("a router that has ended is replaced by one with other ports, and the rules are not loaded again", () => {
    const ended = attached({ "devtunnel-router-1": { terminated: { exitCode: 137 } } });
    expect(currentAttachedRouter(ended)).toBeUndefined();
    const next = containersToAttach(ended, IMAGES);
    expect(next.map(({ name }) => name)).toEqual(["devtunnel-router-2"]);
    const [first, second] = [attached(), podWith({ ephemeralContainers: next })].map(currentAttachedRouter);
    expect(new Set([first.linkPort, first.loadPort, second.linkPort, second.loadPort]).size).toBe(4);
  });

  test("the newest router is found although the API server lists it first", () => {
    const ephemeralContainers = [10, 9, 1].map((number) => ({ name: `devtunnel-router-${number}` }));
    expect(currentAttachedRouter(podWith({ ephemeralContainers })).name).toBe("devtunnel-router-10");
  });

  test("the loader runs only the code whose hash is in the pod's spec", async () => {
    const [, { command }] = containersToAttach(podWith(), IMAGES);
    const port = await freePort();
    const loader = spawn(process.execPath, command.slice(1).with(-3, String(port)));
    onTestFinished(() => void loader.kill());
    const output = text(loader.stdout);
    for (const code of ['console.log("bad")', IMAGES.code]) {
      const socket = await until(() => dial(port), { what: "the loader to listen" });
      socket
        .on("error", () => {})
        .resume()
        .end(code);
      await once(socket, "close");
    }
    expect(await output).toBe("ran\n");
  });
});

describe("obstacles", () => {
  const routers = Array.from({ length: MAX_ROUTERS_PER_POD }, (_, index) => ({
    name: `devtunnel-router-${index + 1}`,
  }));
  test.each([
    [podWith({ hostNetwork: true }), "its node's network"],
    [podWith({ containers: [{ name: "istio-proxy" }] }), "in a mesh (Istio)"],
    [podWith({ runtimeClassName: "gvisor" }), "sandboxed runtime gvisor"],
    [podWith({ ephemeralContainers: routers }), `has had ${MAX_ROUTERS_PER_POD} routers`],
    [attached({ "devtunnel-rules": { waiting: { reason: "ImagePullBackOff" } } }), "cannot pull the image nft"],
    [attached({ "devtunnel-rules": { terminated: { exitCode: 1, message: "No such\nfile" } } }), "(No such file)"],
  ])("%#: a pod is refused with the reason", (pod, reason) => {
    expect(attachObstacle(pod)).toContain(reason);
  });

  test("an ordinary pod, and one whose router is being created, have none", () => {
    expect(attachObstacle(podWith())).toBeUndefined();
    expect(
      attachObstacle(attached({ "devtunnel-rules": { waiting: { reason: "ContainerCreating" } } })),
    ).toBeUndefined();
  });

  const limited = (...limits) =>
    podWith({
      containers: limits.map((memory, index) => ({ name: `c${index}`, resources: memory && { limits: { memory } } })),
    });

  test("a pod has a memory limit only if all its containers have one", async () => {
    expect(await memoryObstacle(limited("1Gi", undefined), async () => undefined)).toBeUndefined();
    expect(await memoryObstacle(limited("1Gi", "1Gi"), async () => undefined)).toContain("2048Mi, no metrics show");
  });

  test("a pod with a limit gets a router exactly when the router's most fits beside what is in use", async () => {
    const units = { "": 1, k: 1e3, M: 1e6, G: 1e9, Ki: 2 ** 10, Mi: 2 ** 20, Gi: 2 ** 30, e6: 1e6 };
    const quantity = fc
      .tuple(fc.integer({ min: 1, max: 2000 }), fc.constantFrom(...Object.keys(units)))
      .map(([number, unit]) => ({ text: `${number}${unit}`, bytes: number * units[unit] }));
    await fc.assert(
      fc.asyncProperty(quantity, quantity, async (limit, used) => {
        const obstacle = await memoryObstacle(limited(limit.text), async () => [used.text]);
        expect(obstacle === undefined).toBe(limit.bytes - used.bytes >= ROUTER_MEMORY_BYTES);
      }),
      { seed: 14 },
    );
  });
});
