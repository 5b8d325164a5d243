// This folder describes how a router gets into a pod. This file builds the ephemeral containers that attach one, and
// reads from a pod whether it has a router. obstacles.ts says why a pod must not get one.

import { createHash } from "node:crypto";
import * as v from "valibot";
import type { Pod } from "../../kube/objects.ts";
import { ROUTER_VARIABLES } from "../../protocol/router/api.ts";
import { LEASE_RULES, ROUTER_USER_ID } from "../../protocol/router/lease.ts";
import { oneLine } from "../../util/one-line.ts";

/** The name of a router that the team runs as a sidecar. An attached router has a number after this name. */
export const ROUTER_CONTAINER = "devtunnel-router";
const RULES_CONTAINER = "devtunnel-rules";
const MAX_EXIT_TEXT = 200;
const ATTACHED_ROUTER = new RegExp(`^${ROUTER_CONTAINER}-(\\d+)$`);

/** Ephemeral containers can never be removed, so a pod gets at most this many routers in its life. */
export const MAX_ROUTERS_PER_POD = 40;

/**
 * A sidecar accepts links on this port, which is above those that Linux picks for outgoing connections. Each attached
 * router has the next two, because a frozen router keeps its ports.
 */
export const SIDECAR_LINK_PORT = 61_000;

/** The router's heap stays small, at the price of more frequent garbage collections. */
export const ROUTER_NODE_FLAGS: readonly string[] = ["--max-semi-space-size=1", "--max-old-space-size=96"];

export interface RouterImages {
  /** The router's bundle. */
  code: string;
  /** An image with Node. */
  image: string;
  /** An image with /usr/sbin/nft. */
  nftImage: string;
}

/** One of a pod's routers. */
export interface RouterContainer {
  name: string;
  linkPort: number;
  /** Where an attached router waits for its code. A sidecar has its code already. */
  loadPort?: number;
}

/**
 * An ephemeral container cannot mount a volume, and its arguments stay in the pod's spec for all to see. So it runs this
 * short script, which takes the router's code from a port-forward, and runs it only if it has the expected hash.
 */
const LOADER = `const [port, size, hash] = process.argv.slice(1);
const timer = setTimeout(() => process.exit(1), 300000);
process.on("SIGTERM", () => process.exit());
const server = net.createServer((socket) => {
  let code = Buffer.alloc(0);
  socket.on("error", () => {}).on("data", (chunk) => {
    code = Buffer.concat([code, chunk]);
    if (code.length < size) return;
    socket.destroy();
    if (!server.listening || require("crypto").createHash("sha256").update(code).digest("hex") !== hash) return;
    clearTimeout(timer);
    server.close();
    new Function("require", code.toString())(require);
  });
}).listen(port, "127.0.0.1");`;

const Variables = v.nullish(v.array(v.object({ name: v.string(), value: v.optional(v.string()) })), () => []);

const LOCKED_DOWN = {
  allowPrivilegeEscalation: false,
  readOnlyRootFilesystem: true,
  seccompProfile: { type: "RuntimeDefault" },
};

/** Lists the routers that have been attached to a pod, oldest first, whether they still run or not. */
export function attachedRouters({ spec }: Pod): Required<RouterContainer>[] {
  const numbers = (spec.ephemeralContainers ?? []).flatMap(({ name }) => ATTACHED_ROUTER.exec(name)?.[1] ?? []);
  // The list is not in order of age: a strategic merge patch puts a new container first.
  return numbers
    .map(Number)
    .sort((a, b) => a - b)
    .map(attachedRouter);
}

/** Finds the newest attached router, unless it has ended. It may still be starting. */
export function currentAttachedRouter(pod: Pod): Required<RouterContainer> | undefined {
  const newest = attachedRouters(pod).at(-1);
  return newest && !containerState(pod, newest.name)?.terminated ? newest : undefined;
}

/** Finds the pod's sidecar router, with the ports on which it takes callers. */
export function sidecarRouter({ spec }: Pod): (RouterContainer & { ports: number[] }) | undefined {
  const sidecar = [...spec.initContainers, ...spec.containers].find(({ name }) => name === ROUTER_CONTAINER);
  return (
    sidecar && { name: sidecar.name, linkPort: SIDECAR_LINK_PORT, ports: sidecar.ports.map((p) => p.containerPort) }
  );
}

/** Lists the ports of a pod's sidecar, with their names and the application's port that each stands in front of. */
export function sidecarPortPairs({
  containers,
}: Pod["spec"]): { own: number; application: number; name: string | undefined }[] {
  const sidecar = containers.find(({ name }) => name === ROUTER_CONTAINER);
  const pairs = v.parse(Variables, sidecar?.env).find(({ name }) => name === ROUTER_VARIABLES.sidecarPorts)?.value;
  return [...(pairs ?? "").matchAll(/(\d+):(\d+)/g)].map(([, own, application]) => ({
    own: Number(own),
    application: Number(application),
    name: sidecar?.ports.find(({ containerPort }) => containerPort === Number(own))?.name,
  }));
}

/** Returns the pod's sidecar router if this is one of its ports. */
export function sidecarFor(pod: Pod, podPort: number): RouterContainer | undefined {
  const sidecar = sidecarRouter(pod);
  return sidecar?.ports.includes(podPort) ? sidecar : undefined;
}

/** Says how the newest attached router ended, if it has. */
export function lastRouterExit(pod: Pod): string | undefined {
  const { reason, message } = containerState(pod, attachedRouters(pod).at(-1)?.name ?? "")?.terminated ?? {};
  return reason && oneLine(message ? `${reason}: ${message}` : reason).slice(0, MAX_EXIT_TEXT);
}

export function isContainerRunning(pod: Pod, name: string): boolean {
  return containerState(pod, name)?.running !== undefined;
}

/** Builds the containers that give a pod its next router. The redirect rules are loaded only once in a pod's life. */
export function containersToAttach(pod: Pod, { code, image, nftImage }: RouterImages): object[] {
  const { name, linkPort, loadPort } = attachedRouter(attachedRouters(pod).length + 1);
  const hash = createHash("sha256").update(code).digest("hex");
  const rules = {
    name: RULES_CONTAINER,
    image: nftImage,
    imagePullPolicy: "IfNotPresent",
    command: ["/usr/sbin/nft", LEASE_RULES],
    terminationMessagePolicy: "FallbackToLogsOnError",
    securityContext: {
      ...LOCKED_DOWN,
      runAsUser: 0,
      runAsNonRoot: false,
      capabilities: { drop: ["ALL"], add: ["NET_ADMIN"] },
    },
  };
  const router = {
    name,
    image,
    imagePullPolicy: "IfNotPresent",
    command: ["node", ...ROUTER_NODE_FLAGS, "-e", LOADER, String(loadPort), String(Buffer.byteLength(code)), hash],
    env: [
      { name: ROUTER_VARIABLES.podAddress, valueFrom: { fieldRef: { fieldPath: "status.podIP" } } },
      { name: ROUTER_VARIABLES.linkPort, value: String(linkPort) },
    ],
    terminationMessagePolicy: "FallbackToLogsOnError",
    securityContext: {
      ...LOCKED_DOWN,
      runAsUser: ROUTER_USER_ID,
      runAsGroup: ROUTER_USER_ID,
      runAsNonRoot: true,
      capabilities: { drop: ["ALL"] },
    },
  };
  const hasRules = pod.spec.ephemeralContainers?.some((each) => each.name === RULES_CONTAINER);
  return hasRules ? [router] : [rules, router];
}

/** Says why the containers that were attached to this pod cannot work, as a phrase. Undefined while they may yet. */
export function attachFailure(pod: Pod): string | undefined {
  const rules = containerState(pod, RULES_CONTAINER)?.terminated;
  if (rules?.exitCode) return `nft failed in it (${oneLine(rules.message ?? `exit code ${rules.exitCode}`)})`;
  for (const { name, image } of pod.spec.ephemeralContainers ?? []) {
    if (name !== RULES_CONTAINER && name !== currentAttachedRouter(pod)?.name) continue;
    const { reason = "", message = reason } = containerState(pod, name)?.waiting ?? {};
    if (/Image/.test(reason)) return `its node cannot pull the image ${image}`;
    if (/Error$/.test(reason)) return `its container ${name} cannot start (${oneLine(message)})`;
  }
  return undefined;
}

function attachedRouter(number: number): Required<RouterContainer> {
  const linkPort = SIDECAR_LINK_PORT + 2 * number;
  return { name: `${ROUTER_CONTAINER}-${number}`, linkPort, loadPort: linkPort + 1 };
}

function containerState({ status }: Pod, name: string): Pod["status"]["containerStatuses"][number]["state"] {
  return status.ephemeralContainerStatuses?.find((each) => each.name === name)?.state;
}
