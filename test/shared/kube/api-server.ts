import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { WebSocketServer } from "ws";
import { KubeClient } from "../../../src/shared/kube/client/client.ts";
import { serverIdentity } from "../../support/certificates.ts";
import { listen, socketsOf } from "../../support/loopback.ts";

/** An HTTPS server whose `respond` returns JSON, or `[status, JSON]`, or nothing if it has responded by itself. */
export async function apiServer(respond, { onSocket, onBare, identity = serverIdentity, clientCa } = {}) {
  const requests = [];
  const server = https.createServer({ ...identity, ca: clientCa, requestCert: Boolean(clientCa) });
  const describe = (request) => {
    const { pathname, searchParams } = new URL(request.url, "https://api.test");
    const { method, headers, socket } = request;
    const seen = { method, path: pathname, query: searchParams, headers, socket };
    requests.push(seen);
    return seen;
  };
  server.on("request", async (request, response) => {
    const seen = describe(request);
    seen.body = JSON.parse((await text(request)) || "null");
    const result = await respond(seen, response);
    if (!result) return;
    const [status, body] = Array.isArray(result) ? result : [200, result];
    response.writeHead(status).end(JSON.stringify(body));
  });
  if (onSocket) {
    const webSockets = new WebSocketServer({ noServer: true, perMessageDeflate: true });
    server.on("upgrade", (request, socket, head) => {
      const seen = describe(request);
      const refusal = respond(seen);
      if (Array.isArray(refusal)) socket.end(`HTTP/1.1 ${refusal[0]} No\r\n\r\n${JSON.stringify(refusal[1])}`);
      else if (onBare && request.headers.upgrade === "SPDY/3.1") onBare(socket, seen);
      else webSockets.handleUpgrade(request, socket, head, (webSocket) => onSocket(webSocket, seen));
    });
  }
  const sockets = socketsOf(server);
  const port = await listen(server);
  const target = {
    context: "test",
    server: `https://127.0.0.1:${port}`,
    namespace: "shop",
    ca: { data: identity.cert },
  };
  return { port, sockets, requests, target };
}

export function clientOf(target, options = {}) {
  const client = new KubeClient(target, options);
  onTestFinished(() => client.close());
  return client;
}

/** A relay to `port` whose open connections can be made to drop bytes silently, as after a change of network. */
export async function faultyTcpProxy(port) {
  const pairs = [];
  const server = net.createServer((near) => {
    const far = net.connect(port, "127.0.0.1").on("error", () => {});
    near.pipe(far).pipe(near);
    near.on("close", () => far.destroy());
    pairs.push([near, far]);
  });
  const cut = () => {
    for (const socket of pairs.flat()) socket.unpipe().pause();
  };
  return { server: `https://127.0.0.1:${await listen(server)}`, cut };
}

/** Both proxies note what they are asked for, and connect it to `port` on loopback whatever it is. */
export async function httpProxy(port, { authorization } = {}) {
  const asked = [];
  const server = http.createServer().on("connect", (request, near) => {
    asked.push(request.url);
    if (request.headers["proxy-authorization"] !== authorization) return near.end("HTTP/1.1 403 Forbidden\r\n\r\n");
    near.write("HTTP/1.1 200 OK\r\n\r\n");
    near.pipe(net.connect(port, "127.0.0.1").on("error", () => {})).pipe(near);
  });
  return { address: `127.0.0.1:${await listen(server)}`, asked };
}

export async function socksProxy(port) {
  const asked = [];
  const server = net.createServer(async (near) => {
    await once(near, "data");
    near.write(Buffer.of(5, 0));
    const [request] = await once(near, "data");
    asked.push(`${request.subarray(5, -2)}:${request.readUInt16BE(request.length - 2)}`);
    near.write(Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
    near.pipe(net.connect(port, "127.0.0.1").on("error", () => {})).pipe(near);
  });
  return { address: `127.0.0.1:${await listen(server)}`, asked };
}

export function service(name, { namespace = "shop", version = "1", labels, ...spec } = {}) {
  return { metadata: { name, namespace, resourceVersion: version, labels }, spec: { ports: [{ port: 80 }], ...spec } };
}

export function listOf(items, metadata = {}) {
  return { metadata: { resourceVersion: "1", ...metadata }, items };
}

/** A refusal in the API server's own words. */
export function forbidden(verb, resource, namespace) {
  const scope = namespace ? `in the namespace "${namespace}"` : "at the cluster scope";
  const message = `${resource} is forbidden: User "ana" cannot ${verb} resource "${resource}" in API group "" ${scope}`;
  return [403, { kind: "Status", message }];
}

export function sendEvent(response, type, object) {
  response.write(`${JSON.stringify({ type, object })}\n`);
}

export function failureOf(promise) {
  return promise.then(
    () => Promise.reject(new Error("It did not fail.")),
    (error) => error,
  );
}
