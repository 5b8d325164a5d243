// The HTTP app that the sample's pods run, and the pods and Service that make up one sample workload.

import { createServer, type IncomingMessage, request, type Server } from "node:http";
import type { Socket } from "node:net";
import { text } from "node:stream/consumers";
import { type Pod, SERVICES, type Service } from "../shared/kube/objects.ts";
import { KEY_HEADER } from "../shared/net/routing/carriers.ts";
import { messageOf } from "../shared/util/errors.ts";
import { type MemoryCluster, randomSuffix } from "./kubernetes/memory-cluster.ts";
import type { SampleNode } from "./kubernetes/node.ts";

/** Connects to the cluster's Services by name, either from a pod's network or through the laptop's tunnel. */
export interface SampleDialer {
  dial(host: string, port: number): Promise<Socket>;
}

export interface SampleResponse {
  status: number;
  text: string;
}

/** The headers that the sample's services forward, as a tracing library would. */
const FORWARDED_HEADERS = ["baggage", "tracestate", KEY_HEADER];

/** Creates a server that responds with `line`, followed by the response of the Service `next` to the same URL. */
export function sampleApp(line: string, network: SampleDialer, next: string | undefined): Server {
  return createServer(async (incoming, response) => {
    const headers = Object.entries(incoming.headers).filter(([name]) => FORWARDED_HEADERS.includes(name));
    const rest = next
      ? await fetchFrom(network, `http://${next}`, Object.fromEntries(headers), incoming.url).catch(badGateway)
      : { status: 200, text: "" };
    response.writeHead(rest.status, { "content-type": "text/plain" }).end(`${line}\n${rest.text}`);
  });
}

/** Sends one GET request on a new connection. `path`, if given, replaces the path of `url`. */
export async function fetchFrom(
  network: SampleDialer,
  url: string,
  headers: IncomingMessage["headers"] = {},
  path?: string,
): Promise<SampleResponse> {
  const target = new URL(url);
  const socket = await network.dial(target.hostname, Number(target.port || 80));
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const options = { headers: { host: target.host, ...headers }, createConnection: () => socket };
      request(target, { ...options, ...(path && { path }) }, resolve)
        .on("error", reject)
        .end();
    });
    return { status: response.statusCode ?? 0, text: await text(response) };
  } finally {
    socket.destroy();
  }
}

function badGateway(error: unknown): SampleResponse {
  return { status: 502, text: `${messageOf(error)}\n` };
}

interface WorkloadPort {
  name: string;
  port: number;
  containerPort: number;
  appProtocol?: string;
  /** Handles each connection to this port. By default the sample's HTTP app does. */
  accept?: (socket: Socket, pod: Pod) => void;
}

export interface SampleWorkloadOptions {
  name: string;
  namespace: string;
  replicas?: number;
  /** The pods' labels, which are also the Service's selector. The default is `app: <name>`. */
  labels?: Record<string, string>;
  /** The default is one port named `http`, from Service port 80 to container port 8080. */
  ports?: WorkloadPort[];
  /** The Service that the sample's app calls. */
  next?: string;
  /** Makes the Service headless, and numbers the pods as a StatefulSet does. */
  headless?: boolean;
}

export interface SampleWorkload {
  service: Service;
  /** Every pod that was started, including those that have since been deleted. */
  pods: Pod[];
  addPod(): Promise<Pod>;
}

const HTTP_PORT: WorkloadPort = { name: "http", port: 80, containerPort: 8080 };

/** Starts ready pods, and a Service that targets their ports by name. */
export async function startWorkload(
  cluster: MemoryCluster,
  node: SampleNode,
  { name, namespace, replicas = 1, labels = { app: name }, ports = [HTTP_PORT], next, headless }: SampleWorkloadOptions,
): Promise<SampleWorkload> {
  const pods: Pod[] = [];

  async function addPod(): Promise<Pod> {
    const pod = await node.addPod({
      name: `${name}-${headless ? pods.length : randomSuffix()}`,
      namespace,
      labels,
      ports: ports.map((port) => ({ name: port.name, containerPort: port.containerPort })),
      subdomain: headless ? name : undefined,
    });
    const network = node.networkOf(pod);
    const app = sampleApp(`${name} ${pod.metadata.name}`, network, next);
    for (const { containerPort, accept } of ports) {
      await network.listen(containerPort, (socket) => (accept ? accept(socket, pod) : app.emit("connection", socket)));
    }
    const ready = await node.setReady(pod, true);
    pods.push(ready);
    return ready;
  }

  while (pods.length < replicas) await addPod();
  const service = await cluster.create(SERVICES, namespace, {
    metadata: { name },
    spec: {
      selector: labels,
      clusterIP: headless ? "None" : undefined,
      ports: ports.map(({ name, port, appProtocol }) => ({ name, port, appProtocol, targetPort: name })),
    },
  });
  return { service, pods, addPod };
}
