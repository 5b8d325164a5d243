import type { OutgoingHttpHeaders } from "node:http";
import type { Duplex } from "node:stream";
import type { ClientOptions, WebSocket } from "ws";
import { ignoreError } from "../../util/debug-log.ts";
import { KubeError } from "../cluster.ts";
import { clusterUnreachableError } from "./api-errors.ts";
import { startRequest } from "./connections.ts";
import type { UpgradeAttempt } from "./transport.ts";

const SWITCHED = 101;
const PROTOCOL_HEADER = "sec-websocket-protocol";
const MAX_WEB_SOCKET_MESSAGE_BYTES = 32 << 20;

/** Resolves to the upgraded connection. `headers` name the protocol. */
export async function openRawUpgrade(upgrade: UpgradeAttempt, headers: OutgoingHttpHeaders): Promise<Duplex> {
  const { target, path, auth, agent } = upgrade;
  const all = { ...auth.headers, ...headers, connection: "Upgrade", "content-length": 0 };
  const request = startRequest(target, path, { ...auth, agent, method: "POST", headers: all });
  // The socket's user learns of a failure from the "close" event that follows.
  request.once("upgrade", (_, socket, head) =>
    socket.on("error", ignoreError("using an upgraded connection to the API server")).unshift(head),
  );
  const response = await upgrade.awaitResponse(request.end());
  if (response.statusCode === SWITCHED) return response.socket;
  response.destroy();
  throw new KubeError(response.statusCode ?? 0, `Something on the way to ${target.server} ignores upgrades.`);
}

/** Resolves to an open WebSocket that is paused, so that no message is missed. */
export async function openWebSocket(upgrade: UpgradeAttempt, protocol: string): Promise<WebSocket> {
  const { WebSocket } = await import("ws");
  const { target, path, auth, agent } = upgrade;
  // Kubernetes has a protocol with a slash in its name, which `ws` would refuse to offer or to accept.
  const isToken = !protocol.includes("/");
  return new Promise((resolve, reject) => {
    const socket: WebSocket = new WebSocket(target.server.replace(/^http/, "ws") + path, isToken ? protocol : [], {
      ...(auth as ClientOptions),
      ...(!isToken && { headers: { ...auth.headers, [PROTOCOL_HEADER]: protocol } as Record<string, string> }),
      agent,
      perMessageDeflate: false,
      maxPayload: MAX_WEB_SOCKET_MESSAGE_BYTES,
      // Masking hides bytes from proxies, which TLS already does. With a mask of zeros, `ws` skips the work.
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
    // With a listener for this event, `ws` leaves the body of an error response for us to read.
    socket.on("unexpected-response", () => {});
    socket.on("error", (error) => reject(clusterUnreachableError(target, error)));
    socket.once("open", () => {
      socket.pause();
      resolve(socket);
    });
  });
}
