import http, { type ClientRequest, type IncomingMessage, type OutgoingHttpHeaders } from "node:http";
import https from "node:https";
import type { Duplex } from "node:stream";
import type { ClientOptions, WebSocket } from "ws";
import { KubeError } from "../cluster.ts";
import type { KubeTarget } from "../config/target.ts";
import { clusterUnreachableError } from "./api-errors.ts";
import type { AuthOptions } from "./auth-options.ts";

/** One try at a request that turns its connection into something else. */
export interface UpgradeAttempt {
  target: KubeTarget;
  path: string;
  auth: AuthOptions;
  agent: http.Agent;
  /** Rejects for a refusal. */
  awaitResponse(request: ClientRequest): Promise<IncomingMessage>;
}

const SWITCHED = 101;
const PROTOCOL_HEADER = "sec-websocket-protocol";
const MAX_WEB_SOCKET_MESSAGE_BYTES = 32 << 20;

export function startRequest({ server }: KubeTarget, path: string, options: https.RequestOptions): ClientRequest {
  return (server.startsWith("https:") ? https : http).request(server + path, options);
}

/** Resolves to the connection itself. `headers` name the protocol. */
export async function openRawUpgrade(upgrade: UpgradeAttempt, headers: OutgoingHttpHeaders): Promise<Duplex> {
  const { target, path, auth: identity, agent } = upgrade;
  const all = { ...identity.headers, ...headers, connection: "Upgrade", "content-length": 0 };
  const request = startRequest(target, path, { ...identity, agent, method: "POST", headers: all });
  // Its user learns of a failure by the close that follows.
  request.once("upgrade", (_, socket, head) => socket.on("error", () => {}).unshift(head));
  const response = await upgrade.awaitResponse(request.end());
  if (response.statusCode === SWITCHED) return response.socket;
  response.destroy();
  throw new KubeError(response.statusCode ?? 0, `Something on the way to ${target.server} ignores upgrades.`);
}

/** Resolves to an open WebSocket that is paused, so that no message is missed. */
export async function openWebSocket(upgrade: UpgradeAttempt, protocol: string): Promise<WebSocket> {
  const { WebSocket } = await import("ws");
  const { target, path, auth: identity, agent } = upgrade;
  // Kubernetes has a protocol with a slash in its name, which `ws` would refuse to offer or to accept.
  const isToken = !protocol.includes("/");
  return new Promise((resolve, reject) => {
    const socket: WebSocket = new WebSocket(target.server.replace(/^http/, "ws") + path, isToken ? protocol : [], {
      ...(identity as ClientOptions),
      ...(!isToken && { headers: { ...identity.headers, [PROTOCOL_HEADER]: protocol } as Record<string, string> }),
      agent,
      perMessageDeflate: false,
      maxPayload: MAX_WEB_SOCKET_MESSAGE_BYTES,
      // Masking hides bytes from proxies, which TLS does already. With a mask of zeros, `ws` skips the work.
      generateMask: target.server.startsWith("https:") ? (mask) => void mask.fill(0) : undefined,
      finishRequest: (request) => {
        upgrade.awaitResponse(request.end()).then((response) => {
          if (response.statusCode === SWITCHED) return;
          response.destroy();
          reject(clusterUnreachableError(target, new Error("something on the way does not pass WebSockets")));
        }, reject);
      },
    });
    if (!isToken) socket.once("upgrade", ({ headers }) => delete headers[PROTOCOL_HEADER]);
    // With a listener here, `ws` leaves a refusal's body for us to read.
    socket.on("unexpected-response", () => {});
    socket.on("error", (error) => reject(clusterUnreachableError(target, error)));
    socket.once("open", () => {
      socket.pause();
      resolve(socket);
    });
  });
}
