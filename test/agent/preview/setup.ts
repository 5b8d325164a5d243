import { once } from "node:events";
import http from "node:http";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import WebSocket from "ws";
import { exposeAgent } from "../../../src/agent/gateway/remote-access.ts";
import { exposedPreviewGateway } from "../../../src/agent/preview/gateways.ts";
import { previewSite } from "../../../src/shared/gateway/preview/site.ts";
import { splice } from "../../../src/shared/net/splice.ts";
import { previewCalls } from "../../../src/shared/protocol/preview/calls.ts";
import { confirmStream, readStreamHeader } from "../../../src/shared/protocol/tunnel/stream-header.ts";
import { openTunnel, startTunnelSession } from "../../../src/shared/tunnel/session.ts";
import { agentInfoOf, relay, tokens } from "../../relay/setup.ts";
import { ruleFor } from "../../support/rules.ts";
import { startApp } from "./app.ts";

export const SINGLE = "http://preview.test";
export const WILDCARD = "http://*.preview.test";

export const GATEWAYS = {
  async relay(agent, previewUrl?) {
    const gateway = await relay({ previewUrl });
    await gateway.attach(agent);
    return gateway;
  },
  async exposed(agent, previewUrl?, exposure = {}) {
    const { keyring, log, ...keys } = tokens();
    const context = { pod: agent.pod.metadata };
    const find = exposedPreviewGateway(context, { kind: "clusterIP", previewUrl, ...exposure });
    const siteFor = previewSite({ previewUrl, links: agent.process.previews.serveAt("exposed", find), log });
    const parts = { agent: agent.process, agentInfo: agentInfoOf(agent), keyring, review: {}, siteFor, log };
    const gateway = await exposeAgent({ host: "127.0.0.1", port: 0, ...parts });
    onTestFinished(gateway.close);
    return { ...keys, port: gateway.port };
  },
};

/** Starts a laptop that runs the app, and is connected by port-forward. */
export async function developer(agent, name = "ana", secret = name) {
  const app = await startApp();
  onTestFinished(app.close);
  const serve = async (stream) => {
    await readStreamHeader(stream);
    confirmStream(stream);
    splice(stream, connect({ port: app.port, host: "127.0.0.1", allowHalfOpen: true }));
  };
  const mux = await openTunnel({ openTransport: agent.openTransport }, serve, new AbortController().signal);
  onTestFinished(() => mux.close());
  const session = await startTunnelSession(mux, { owner: { name: `${name}@laptop`, secret: secret.padEnd(16, "-") } });
  const previews = previewCalls((envelope) => session.agent.call("previews", envelope));
  return {
    app,
    mux,
    previews,
    intercept: (service = "products", key = "ana") =>
      session.agent.call("intercept", {
        namespace: "shop",
        service,
        rule: ruleFor(key),
        routes: [{ id: `${service}-${key}`, to: "localhost:8000" }],
      }),
    link: async (request = {}) => (await previews("create", { defaultNamespace: "shop", ...request })).links[0],
  };
}

/** Opens a link at a gateway on loopback, like a browser that resolves the link's host to that address. */
export async function visit({ port }, url) {
  const { host, pathname, search } = new URL(url);
  const own = { host };
  const send = async (path, { headers = {}, method = "GET", body = undefined } = {}) => {
    const request = http.request({
      host: "127.0.0.1",
      port,
      path,
      method,
      agent: false,
      headers: { ...own, ...headers },
    });
    return (await once(request.on("error", () => {}).end(body), "response"))[0];
  };
  const get = async (path = "/", options = {}) => {
    const response = await send(path, options);
    const { statusCode: status, headers } = response;
    return { status, headers, reason: headers["devtunnel-preview"], text: await text(response) };
  };
  const entry = await get(pathname + search);
  const cookie = entry.headers["set-cookie"]?.[0].split(";")[0];
  if (cookie) own.cookie = cookie;
  return {
    entry,
    cookie,
    host,
    send,
    get,
    /** The request as the app got it. */
    echo: async (path = "/echo", options = {}) => JSON.parse((await get(path, options)).text),
    async socket(path = "/socket") {
      const socket = new WebSocket(`ws://127.0.0.1:${port}${path}`, { headers: own });
      onTestFinished(() => socket.terminate());
      await once(socket, "open");
      return socket.on("error", () => {});
    },
    /** Sends a request line, the link's headers and then `rest`. Resolves to everything that is received. */
    raw(line, rest) {
      const socket = connect(port, "127.0.0.1");
      socket.write(`${line} HTTP/1.1\r\nhost: ${host}\r\ncookie: ${cookie}\r\n${rest}`);
      return text(socket);
    },
  };
}

export const secretOf = (url) => /\/_devtunnel\/\w{24}(\w{26})/.exec(url)[1];
