import { createHash } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import { join } from "node:path";
import { buffer, text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { readStoredMessage } from "../../../src/cli/traffic/recording/message.ts";
import { dialDaemon } from "../../../src/shared/ipc/daemon-client.ts";
import { splice } from "../../../src/shared/net/splice.ts";
import { serveGrpc } from "../../cluster/support/peer/grpc-server.ts";
import { scratchFolder } from "../../support/folders.ts";
import { dial, listen, tcpServer } from "../../support/loopback.ts";
import { ruleFor } from "../../support/rules.ts";
import { until } from "../../support/until.ts";
import { runningDaemon, sampleCluster } from "../setup.ts";

export const KEYED = { "x-devtunnel-key": "ana" };
const PORTS = { http1: 80, http2: 81, grpc: 9090 };
export const PROTOCOLS = ["http1", "http2"] as const;

export const digest = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** Responds with its name and the digest of the body that it got. */
export const describing = (name) => async (request, response) => {
  const body = await buffer(request).catch(() => undefined);
  if (body) response.end(`${name} ${digest(body)}`);
};

export function server(protocol, handler) {
  return listen(protocol === "http2" ? http2.createServer(handler) : http.createServer(handler));
}

/** The sample cluster with a Service `app` that speaks each protocol, and a laptop. Tests may replace `pods.handler`. */
export async function tappedShop() {
  const sample = await sampleCluster({ timing: { probeMs: 30_000 } });
  const pods = { handler: describing("pod") };
  const handler = (request, response) => pods.handler(request, response);
  const behind = {
    http1: await server("http1", handler),
    http2: await server("http2", handler),
    grpc: await serveGrpc("pod", "127.0.0.1:0"),
  };
  const ports = Object.entries(PORTS).map(([name, port]) => ({
    name: name === "http1" ? "http" : name,
    port,
    containerPort: 8000 + (port % 1000),
    accept: async (socket) =>
      splice(
        socket.on("error", () => {}),
        await dial(behind[name]),
      ),
  }));
  await sample.addWorkload({ name: "app", ports });
  const transports = [];
  const openTransport = async () => {
    transports.push(await sample.openTransport());
    return transports.at(-1);
  };
  const connect = (protocol) => sample.client.dial("app", PORTS[protocol]);

  /** Begins a request from a pod. The test writes and ends `outgoing`. */
  async function begin(protocol, { method = "POST", path = "/", headers = KEYED } = {}) {
    const socket = await connect(protocol);
    onTestFinished(() => void socket.destroy());
    if (protocol === "http1") {
      const outgoing = http.request({
        method,
        path,
        headers: { host: "app", ...headers },
        createConnection: () => socket,
      });
      const responded = once(outgoing, "response").then(async ([response]) => ({
        status: response.statusCode,
        text: await text(response),
      }));
      responded.catch(() => {});
      return { outgoing: outgoing.on("error", () => {}), responded, cancel: () => socket.resetAndDestroy() };
    }
    const session = http2.connect("http://app", { createConnection: () => socket }).on("error", () => {});
    const cancel = new AbortController();
    const outgoing = session.request({ ":method": method, ":path": path, ...headers }, { signal: cancel.signal });
    const responded = once(outgoing, "response").then(async ([head]) => ({
      status: head[":status"],
      text: await text(outgoing),
    }));
    responded.catch(() => {});
    return { outgoing: outgoing.on("error", () => {}), responded, cancel: () => cancel.abort() };
  }

  return {
    ...sample,
    ...(await laptopOf({ ...sample, openTransport })),
    pods,
    connect,
    /** Holds back what the agent sends to the laptop, as a slow link would. Returns a function that resumes it. */
    stall() {
      for (const transport of transports) transport.pause();
      return () => transports.forEach((transport) => void transport.resume());
    },
    begin,
    async ask(protocol, { body = undefined, ...head } = {}) {
      const { outgoing, responded } = await begin(protocol, { method: body ? "POST" : "GET", ...head });
      outgoing.end(body);
      return responded;
    },
    /** A local port that leads to the Service's gRPC port, from a pod. */
    grpcTarget: async () => `127.0.0.1:${await tcpServer(async (socket) => splice(socket, await connect("grpc")))}`,
  };
}

export function tapRequest(kind, { service = "app", port = undefined, rule = {}, to = undefined, ...more } = {}) {
  return {
    kind,
    services: service ? [{ namespace: "shop", service, port: port && String(PORTS[port] ?? port) }] : [],
    rule: ruleFor("ana", rule),
    to: to && { host: "localhost", port: to },
    ...more,
  };
}

export async function laptopOf(sample, running = undefined) {
  const laptop = running ?? (await runningDaemon(sample));
  const { client } = laptop;
  return {
    ...laptop,
    tap: async (kind, options) => (await client.call("tap", tapRequest(kind, options))).tap,
    tapStatus: async () => (await laptop.status()).taps[0],
    /** Records as a command does, over a connection of its own. */
    async record({ folder = join(scratchFolder(), "traffic"), settings = {}, ...options } = {}) {
      const command = await dialDaemon(laptop.stateDir);
      const recording = { folder, clean: false, keepCredentials: false, mask: [], ...settings };
      const { tap } = await command.call("runTap", tapRequest("record", { ...options, recording }));
      const entries = () => linesOf(join(folder, "meta.jsons"));
      return {
        folder,
        command,
        tap,
        entries,
        gaps: () => linesOf(join(folder, "gaps.jsons")),
        has: (count) => until(() => entries().length >= count && entries()),
        stop: () => command.call("untap", { ids: [tap.id] }),
        file: ({ id }, name) => readFileSync(join(folder, id, name), "latin1"),
        body: (entry, side) =>
          Buffer.concat([...readStoredMessage(folder, entry, side).body()].map((each) => Buffer.from(each))),
      };
    },
  };
}

export function linesOf(file) {
  const lines = existsSync(file) ? readFileSync(file, "utf8").split("\n").slice(0, -1) : [];
  return lines.map((line) => JSON.parse(line));
}
