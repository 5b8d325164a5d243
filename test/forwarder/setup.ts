import { connect } from "node:net";
import { constants, inflateSync } from "node:zlib";
import { onTestFinished } from "vitest";
import { createWebSocketStream } from "ws";
import { startForward } from "../../src/forwarder/forward.ts";
import { SPDY_IN_WEB_SOCKET } from "../../src/shared/kube/port-forward/port-forward.ts";
import { dataFrameHeader, FIN } from "../../src/shared/kube/port-forward/spdy-frames.ts";
import { parseForwardSpec } from "../../src/shared/protocol/forwarder/forward-spec.ts";
import { apiServer, clientOf, listOf, sendEvent } from "../shared/kube/api-server.ts";

export function pod(name, { ready = true, phase = "Running", age = 1, deleted = false, port = 8080 } = {}) {
  const creationTimestamp = new Date(2e12 - age * 1000).toISOString();
  const deletionTimestamp = deleted ? creationTimestamp : undefined;
  return {
    metadata: { name, namespace: "shop", uid: name, labels: { app: "web" }, creationTimestamp, deletionTimestamp },
    spec: { containers: [{ name: "web", ports: [{ name: "http", containerPort: port }] }] },
    status: { phase, conditions: [{ type: "Ready", status: ready ? "True" : "False" }] },
  };
}

const dialPod = (port) => connect({ host: "127.0.0.1", port: Number(port), allowHalfOpen: true });

/** Plays the container runtime in one SPDY session. Like containerd, it treats a client's half-close as a full close. */
function serveSpdy(socket) {
  const targets = new Map();
  let blocks = Buffer.alloc(0);
  const send = (id, bytes, flags = 0, done?) =>
    socket.write(Buffer.concat([dataFrameHeader(id, bytes.length, flags), bytes]), done);
  const open = (id, payload) => {
    blocks = Buffer.concat([blocks, payload.subarray(10)]);
    const headers = inflateSync(blocks, { finishFlush: constants.Z_SYNC_FLUSH }).toString("latin1");
    const [, type, port] = [...headers.matchAll(/streamtype\W+(data|error)\W+port\W+(\d+)/g)].at(-1);
    socket.write(Buffer.concat([Buffer.from("8003000200000004", "hex"), payload.subarray(0, 4)]));
    if (type === "error") return;
    const target = dialPod(port);
    targets.set(id, target);
    target.on("data", (bytes) => target.pause() && send(id, bytes, 0, () => target.resume()));
    let failure = "";
    target.on("error", ({ code }) => (failure = code === "ECONNREFUSED" ? "connection refused" : "connection reset"));
    target.on("end", () => target.destroy());
    target.on("close", () => send(id, Buffer.alloc(0), FIN, () => send(id - 2, Buffer.from(failure), FIN)));
  };
  let rest = Buffer.alloc(0);
  const frameBytes = () => (rest.length < 8 ? Number.POSITIVE_INFINITY : 8 + rest.readUIntBE(5, 3));
  socket.on("error", () => {}).on("end", () => socket.destroy());
  socket.on("data", (chunk) => {
    for (rest = Buffer.concat([rest, chunk]); rest.length >= frameBytes(); rest = rest.subarray(frameBytes())) {
      const payload = rest.subarray(8, frameBytes());
      const word = rest.readUInt32BE();
      if (word === 0x80030001) open(payload.readUInt32BE(), payload);
      else if (word === 0x80030006) socket.write(rest.subarray(0, 12));
      else if (rest[4] & FIN) targets.get(word)?.destroy();
      else targets.get(word)?.write(payload);
    }
  });
  socket.on("close", () => {
    for (const target of targets.values()) target.destroy();
  });
}

function serveChannels(socket, port) {
  const target = dialPod(port).on("error", () => {});
  socket.send(Buffer.of(0, 0, 0));
  socket.on("message", (message) => target.write(message.subarray(1))).on("close", () => target.destroy());
  target.on("data", (bytes) => socket.send(Buffer.concat([Buffer.of(0), bytes]))).on("end", () => socket.close());
}

/**
 * Starts an API server that forwards each pod's port to the same port on this machine. `gateway` simulates a proxy in
 * front of it that passes only WebSockets: any other upgrade gets that status, or no response if it is "silence". `old`
 * simulates an API server from before Kubernetes 1.31, behind such a proxy.
 */
export async function cluster(pods, { old = false, gateway = old ? 400 : undefined } = {}) {
  const watches = new Set();
  const state = { refusal: undefined, sessions: [] };
  const respond = ({ path, query, headers }, response) => {
    // The `ws` library rejects this subprotocol's name on the server side too, so the header is removed.
    if (headers["sec-websocket-protocol"] === SPDY_IN_WEB_SOCKET) delete headers["sec-websocket-protocol"];
    if (state.refusal) return state.refusal;
    if (typeof gateway === "number" && headers.upgrade === "SPDY/3.1") return [gateway, {}];
    if (path.endsWith("/portforward")) return old && !query.has("ports") ? [400, {}] : undefined;
    if (!query.has("watch")) return listOf(pods);
    response.flushHeaders();
    watches.add(response);
  };
  const onSocket = (socket, { path, query }) => {
    state.sessions.push(path.split("/").at(-2));
    if (old) serveChannels(socket, query.get("ports"));
    else serveSpdy(createWebSocketStream(socket));
  };
  const onBare = (socket, { path }) => {
    if (gateway) return;
    state.sessions.push(path.split("/").at(-2));
    socket.write("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: SPDY/3.1\r\n\r\n");
    serveSpdy(socket);
  };
  const server = await apiServer(respond, { onSocket, onBare });
  return Object.assign(state, {
    server,
    isWatched: () => watches.size > 0,
    update(changed) {
      pods = [...pods.filter(({ metadata }) => metadata.name !== changed.metadata.name), changed];
      for (const watch of watches) sendEvent(watch, "MODIFIED", changed);
    },
    async forward(words, more = {}) {
      const logs = [];
      const spec = { ...parseForwardSpec({ words, selector: "app=web", ...more }), namespace: "shop" };
      const events = { log: (text) => logs.push(text) };
      const forward = await startForward(clientOf(server.target), spec, events, new AbortController().signal);
      onTestFinished(forward.close);
      const ports = [...new Set(forward.report().ports.map(({ local }) => local))];
      return { ...forward, logs, ports, port: ports[0] };
    },
  });
}
