import { once } from "node:events";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { createServer as createTlsServer } from "node:https";
import type { AddressInfo } from "node:net";
import { WebSocketServer } from "ws";
import { certificateFor } from "../../support/certificates.ts";

interface Reply {
  body?: string;
  status?: number;
  headers?: Record<string, string>;
}

const TYPES = { js: "text/javascript", css: "text/css" };

async function listen(server: Server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return (server.address() as AddressInfo).port;
}

/**
 * Serves every site on loopback: all names under `.test` on the usual ports, and `local`, a dev server. `respond` is
 * called with each request's URL and routing key.
 */
export async function startWeb(respond: (url: URL, key: string | undefined) => Reply | undefined) {
  const seen: { url: string; method?: string; key?: string }[] = [];
  const record = ({ socket, headers, method, url }: IncomingMessage) => {
    const address = new URL(`${"encrypted" in socket ? "https" : "http"}://${headers.host}${url}`);
    const key = headers["x-devtunnel-key"] as string | undefined;
    seen.push({ url: address.href, method, key });
    return { address, key };
  };
  const serve = (request: IncomingMessage, response: ServerResponse) => {
    const { address, key } = record(request);
    const { status = 200, body = "", headers } = respond(address, key) ?? {};
    const type = TYPES[address.pathname.split(".")[1]] ?? "text/html; charset=utf-8";
    response.writeHead(status, { "content-type": type, ...headers }).end(body);
  };
  const { key, cert } = await certificateFor("test");
  const servers = [createTlsServer({ key, cert }, serve), createServer(serve), createServer(serve)];
  for (const server of servers) {
    new WebSocketServer({ server }).on("connection", (socket, request) => {
      socket.on("error", () => {}).send(record(request).key ?? "none");
    });
  }
  const [secure, plain, local] = await Promise.all(servers.map(listen));
  return {
    seen,
    securePort: secure,
    local: `http://localhost:${local}`,
    hosts: {
      "*.test:443": `127.0.0.1:${secure}`,
      "*.test:8443": `127.0.0.1:${secure}`,
      "*.test:80": `127.0.0.1:${plain}`,
    },
    close() {
      for (const server of servers) server.close().closeAllConnections();
    },
  };
}

export type Web = Awaited<ReturnType<typeof startWeb>>;
