// Builds the patch with which a team runs the router as a sidecar, and reads a pod as it was before that patch.
//
// A Service reaches the sidecar by a port's name, which the patch moves from the application to the sidecar. Kubernetes
// resolves a named targetPort for each pod, so old and new pods both serve during the rollout. The sidecar is an ordinary
// container, because older versions of Kubernetes do not resolve a name that an init container declares.
import { gzipSync } from "node:zlib";
import * as v from "valibot";
import { ROLE_LABEL } from "../../kube/agent-constants.ts";
import type { Pod, ServicePort, Workload } from "../../kube/objects.ts";
import { ROUTER_VARIABLES } from "../../protocol/router/api.ts";
import { ROUTER_USER_ID } from "../../protocol/router/lease.ts";
import { UserError } from "../../util/errors.ts";
import { CODE_FOLDER, shortHash } from "../install/pod.ts";
import { declaredProtocol } from "../intercept/service-ports.ts";
import { mainContainer } from "../workload/pod-template.ts";
import { ROUTER_CONTAINER, ROUTER_NODE_FLAGS, SIDECAR_LINK_PORT, sidecarPortPairs } from "./containers.ts";
import { ROUTER_MEMORY_BYTES } from "./obstacles.ts";

type PodSpec = Pod["spec"];
type Container = PodSpec["containers"][number];

/** This is above the ports on which routers accept links. */
const FIRST_SIDECAR_PORT = 61_100;
export const SIDECAR_CODE_FILE = "router.cjs";
export const SIDECAR_CODE_LABELS = { [ROLE_LABEL]: "router" };

/** A Service that selects the workload's pods. */
export interface SelectingService {
  name: string;
  ports: ServicePort[];
  /** All pods that it selects. Some may belong to other workloads. */
  pods: Pod[];
}

interface SidecarOptions {
  workload: Workload;
  services: SelectingService[];
  /** The application's ports that the user has chosen. */
  ports: number[];
  /** The router's bundle. */
  code: string;
  image: string;
  /** OpenShift assigns the user id itself, and refuses a pod that sets one. */
  openShift: boolean;
}

/** One of the application's ports, and the sidecar's port that stands in front of it. */
interface SidecarPort {
  application: number;
  own: number;
  /** The name that the sidecar's port has. If the application's port had a name, it is that one. */
  name: string;
  /** The application's container. */
  container: string;
}

/** A probe or a lifecycle hook, as in `readinessProbe.httpGet`, that must follow the application's port to its new name. */
interface DirectCall {
  container: string;
  path: string[];
  port: string;
}

/** A port of a Service whose targetPort must become a name. */
export interface ServiceChange {
  service: string;
  port: number;
  targetPort: string;
  /** False while one of the Service's pods lacks the name. Changing the Service then would fail requests. */
  isSafe: boolean;
}

export interface SidecarPlan {
  ports: SidecarPort[];
  directCalls: DirectCall[];
  serviceChanges: ServiceChange[];
  configMap: { name: string; script: string };
  container: object;
  volume: object;
  /** The `spec` of a strategic merge patch for the workload. */
  patch: object;
}

export function planSidecar(options: SidecarOptions): SidecarPlan {
  const { workload, services, code } = options;
  const live = workload.spec.template.spec;
  const spec = withoutSidecar(live);
  const ports = choosePorts(options, spec).map((application, index): SidecarPort => {
    const owner = spec.containers.find((each) => each.ports.some((port) => port.containerPort === application));
    const name = owner?.ports.find((port) => port.containerPort === application)?.name ?? `devtunnel-${application}`;
    const container = (owner ?? mainContainer(workload))?.name ?? "";
    return { application, own: FIRST_SIDECAR_PORT + index, name, container };
  });
  const directCalls = spec.containers.flatMap((container) => findDirectCalls(container, ports));
  // A patch that was printed earlier may be what gave a Service its name, and the new patch replaces that one.
  const isRepeat = sidecarPortPairs(live).length > 0;
  const serviceChanges = services.flatMap(({ name: service, ports: servicePorts, pods }) =>
    servicePorts.flatMap((each): ServiceChange[] => {
      const port = ports.find(({ application }) => application === applicationPort(spec, each));
      if (!port || (typeof each.targetPort === "string" && !isRepeat)) return [];
      const hasName = (pod: PodSpec): boolean =>
        applicationPort(withoutSidecar(pod), { ...each, targetPort: port.name }) === port.application;
      const isSafe = each.targetPort === port.name || [live, ...pods.map((pod) => pod.spec)].every(hasName);
      return [{ service, port: each.port, targetPort: port.name, isSafe }];
    }),
  );

  const configMap = { name: `${workload.metadata.name}-router-${shortHash(code)}`, script: packedScript(code) };
  const container = sidecarContainer(ports, options);
  const volume = { name: ROUTER_CONTAINER, configMap: { name: configMap.name } };
  // A merge puts the patch's containers first. Listing all of them keeps the application as kubectl's default.
  const containers = [...spec.containers.map(({ name }) => applicationPatch(name, ports, directCalls)), container];
  const patch = { template: { spec: { containers, volumes: [volume] } } };
  return { ports, directCalls, serviceChanges, configMap, container, volume, patch };
}

/** The name that the application's port gets, once the sidecar has taken its own. */
export function directPortName({ application }: SidecarPort): string {
  return `direct-${application}`;
}

const Volumes = v.nullish(v.array(v.looseObject({ name: v.string() })), () => []);

/** Returns a pod's spec without its sidecar router, and with the ports' names back on the application. */
export function withoutSidecar(spec: PodSpec): PodSpec {
  const taken = sidecarPortPairs(spec);
  if (taken.length === 0) return spec;
  const isOther = ({ name }: { name: string }): boolean => name !== ROUTER_CONTAINER;
  const containers = spec.containers.filter(isOther).map((container) => ({
    ...container,
    ports: container.ports.map((port) => {
      const name = taken.find(({ application }) => application === port.containerPort)?.name;
      return name && port.protocol === "TCP" ? { ...port, name } : port;
    }),
  }));
  return { ...spec, containers, volumes: v.parse(Volumes, spec.volumes).filter(isOther) };
}

/** Does the same for a workload's template. A copy of a workload needs no router, and should find the real ports. */
export function workloadWithoutSidecar(workload: Workload): Workload {
  const { template } = workload.spec;
  return { ...workload, spec: { ...workload.spec, template: { ...template, spec: withoutSidecar(template.spec) } } };
}

function applicationPort(
  { containers }: PodSpec,
  { port, targetPort = port, protocol }: ServicePort,
): number | undefined {
  if (protocol !== "TCP") return undefined;
  if (typeof targetPort === "number") return targetPort;
  return containers.flatMap(({ ports }) => ports).find(({ name }) => name === targetPort)?.containerPort;
}

/**
 * By default these are the ports that may speak HTTP and that a Service leads to. A sidecar that is there keeps all its
 * ports, in their order, because Services and NetworkPolicies may refer to them.
 */
function choosePorts({ workload, services, ports: chosen }: SidecarOptions, spec: PodSpec): number[] {
  const declared = spec.containers.flatMap(({ ports }) => ports);
  const present = sidecarPortPairs(workload.spec.template.spec).map(({ application }) => application);
  const offered =
    services.length > 0
      ? services.flatMap(({ ports }) => ports)
      : declared.map(({ name, protocol, containerPort }) => ({ name, protocol, port: containerPort }));
  const numbersOf = (ports: ServicePort[]): number[] => ports.flatMap((port) => applicationPort(spec, port) ?? []);
  const http = numbersOf(offered.filter((port) => declaredProtocol(port) !== "other"));
  const ports = [[...present, ...chosen], http, numbersOf(offered)].find(({ length }) => length > 0);
  if (!ports) {
    throw new UserError(`${workload.metadata.name} has no TCP port that a sidecar could serve.`, {
      hint: "Name its port with --port.",
    });
  }
  const twice = ports.find((port) => declared.filter(({ containerPort }) => containerPort === port).length > 1);
  if (twice !== undefined) {
    throw new UserError(
      `${workload.metadata.name} declares port ${twice} twice, and a patch cannot tell the two apart.`,
      {
        hint: "Choose its other ports with --port.",
      },
    );
  }
  return [...new Set(ports)];
}

const CALLERS = [
  ["startupProbe"],
  ["readinessProbe"],
  ["livenessProbe"],
  ["lifecycle", "postStart"],
  ["lifecycle", "preStop"],
];
const Fields = v.record(v.string(), v.unknown());

/**
 * The kubelet looks a port's name up in the probe's own container, which is about to lose it. Calls that have the new
 * name already are listed too, since an earlier patch gave them that. A number would not do, because Kustomize turns it
 * into a string if the old name was quoted.
 */
function findDirectCalls(container: Container, ports: SidecarPort[]): DirectCall[] {
  const paths = CALLERS.flatMap((caller) => ["httpGet", "tcpSocket"].map((action) => [...caller, action]));
  return paths.flatMap((path) => {
    const target = [...path, "port"].reduce<unknown>((at, key) => (v.is(Fields, at) ? at[key] : undefined), container);
    const port = ports.find((each) => target === each.name || target === directPortName(each));
    return port ? [{ container: container.name, path, port: directPortName(port) }] : [];
  });
}

function applicationPatch(name: string, ports: SidecarPort[], directCalls: DirectCall[]): object {
  const own = ports.filter(({ container }) => container === name);
  const renamed = own.map((port) => ({ containerPort: port.application, name: directPortName(port) }));
  const patch: Record<string, object> = own.length > 0 ? { ports: renamed } : {};
  for (const { path, port } of directCalls.filter(({ container }) => container === name)) {
    const [field = "", ...below] = path;
    patch[field] = { ...patch[field], ...below.reduceRight<object>((inner, key) => ({ [key]: inner }), { port }) };
  }
  return { name, ...patch };
}

function sidecarContainer(ports: SidecarPort[], { image, openShift }: SidecarOptions): object {
  return {
    name: ROUTER_CONTAINER,
    image,
    command: ["node", ...ROUTER_NODE_FLAGS, `${CODE_FOLDER}/${SIDECAR_CODE_FILE}`],
    env: [
      { name: ROUTER_VARIABLES.podAddress, valueFrom: { fieldRef: { fieldPath: "status.podIP" } } },
      { name: ROUTER_VARIABLES.linkPort, value: String(SIDECAR_LINK_PORT) },
      { name: ROUTER_VARIABLES.sidecarPorts, value: ports.map((port) => `${port.own}:${port.application}`).join(",") },
    ],
    ports: ports.map(({ name, own }) => ({ name, containerPort: own })),
    // Without this, the pod could be ready, and get requests, before the router listens.
    startupProbe: { tcpSocket: { port: ports.at(-1)?.own }, periodSeconds: 1, failureThreshold: 120 },
    // All four values are set, because a ResourceQuota on any of them refuses a pod that leaves it out.
    resources: {
      requests: { cpu: "50m", memory: "64Mi" },
      limits: { cpu: "1", memory: `${ROUTER_MEMORY_BYTES >> 20}Mi` },
    },
    securityContext: {
      runAsNonRoot: true,
      ...(openShift ? {} : { runAsUser: ROUTER_USER_ID, runAsGroup: ROUTER_USER_ID }),
      allowPrivilegeEscalation: false,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ["ALL"] },
      seccompProfile: { type: "RuntimeDefault" },
    },
    terminationMessagePolicy: "FallbackToLogsOnError",
    volumeMounts: [{ name: ROUTER_CONTAINER, mountPath: CODE_FOLDER, readOnly: true }],
  };
}

/** Packs the code into one line of plain text, which fits a literal of Kustomize and holds nothing that Helm expands. */
function packedScript(code: string): string {
  const packed = gzipSync(code, { level: 9 }).toString("base64");
  return `module._compile(require("node:zlib").gunzipSync(Buffer.from("${packed}","base64")).toString(),__filename)`;
}
