// This folder is the gateway: the HTTP server through which laptops and browsers reach an agent without a port-forward.
// A relay runs one, and so does an exposed agent. This file authenticates and routes requests, tokens/ holds the bearer
// tokens, and preview/ serves preview links to browsers.

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import * as v from "valibot";
import { WebSocketServer } from "ws";
import { WEB_SOCKET_OPTIONS, WebSocketStream } from "../net/web-socket-stream.ts";
import { type ClusterDirectory, GATEWAY_PATHS, TunnelQuery } from "../protocol/gateway/api.ts";
import { describeScope, scopeIncludes } from "../protocol/gateway/grant.ts";
import { ignoreError } from "../util/debug-log.ts";
import { messageOf, UserError } from "../util/errors.ts";
import { formatResponseHead, type ListenOptions, listenHttp, remoteAddressOf } from "./listener.ts";
import { FailureRateLimiter } from "./rate-limiter.ts";
import { HttpRefusal, type Principal } from "./tokens/principal.ts";

/**
 * Authorizes a WebSocket request before the upgrade, and throws an HttpRefusal to reject it. Returns a description for
 * the log, and the function that takes over the opened stream.
 */
export type WebSocketRoute = (
  principal: Principal,
  query: URLSearchParams,
) => { description: string; accept(transport: Duplex): void };

/** Serves requests that are not for the gateway's own routes. A site does its own authentication. */
export interface HttpSite {
  request(request: IncomingMessage, response: ServerResponse): void;
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void;
}

export interface GatewayOptions extends ListenOptions {
  /** A prefix such as `/devtunnel`. The routes also work without it, for probes and for proxies that strip it. */
  pathPrefix?: string | undefined;
  /** Authenticates a bearer token. Throws an HttpRefusal if it is not valid. */
  admit(token: string, address: string): Principal | Promise<Principal>;
  directory(principal: Principal): ClusterDirectory | Promise<ClusterDirectory>;
  /** The WebSocket routes, keyed by path. */
  webSocketRoutes: Record<string, WebSocketRoute>;
  /**
   * Returns the site that should serve a request, if any. It is called before the routes are matched, so that a site
   * can claim a whole host name. `path` has the prefix removed.
   */
  siteFor?(request: IncomingMessage, path: string): HttpSite | undefined;
  log(text: string): void;
}

export interface Gateway {
  port: number;
  /** Stops listening and closes every connection. */
  close(): void;
}

export const FAILURES_PER_MINUTE = 30;
export const MAX_SESSIONS_PER_TOKEN = 200;

const ignoreSocketError = ignoreError("upgrading a connection to the gateway");

/** Starts a gateway. It closes a session as soon as the session's token is no longer valid. */
export async function startGateway(options: GatewayOptions): Promise<Gateway> {
  const { server, port, close } = await listenHttp(options, options.log);
  const router = new RequestRouter(options);
  server.on("request", (request, response) => {
    router.request(request, response).catch((error: unknown) => {
      const { status, headers, body } = router.errorResponse(request, error);
      response.writeHead(status, headers).end(body);
    });
  });
  server.on("upgrade", (request, socket, head) => {
    socket.on("error", ignoreSocketError);
    router.upgrade(request, socket, head).catch((error: unknown) => {
      const { status, headers, body } = router.errorResponse(request, error);
      socket.end(formatResponseHead(status, Object.entries(headers)) + body, () => socket.destroy());
    });
  });
  return { port, close };
}

interface JsonResponse {
  status: number;
  headers: Record<string, string>;
  body: string;
}

class RequestRouter {
  readonly #options: GatewayOptions;
  readonly #webSockets = new WebSocketServer({ ...WEB_SOCKET_OPTIONS, noServer: true, clientTracking: false });
  readonly #failures = new FailureRateLimiter(FAILURES_PER_MINUTE);
  readonly #sessions = new Map<string, number>();

  constructor(options: GatewayOptions) {
    this.#options = options;
  }

  async request(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { siteFor, directory, webSocketRoutes } = this.#options;
    const { path } = this.#targetOf(request);
    const site = siteFor?.(request, path);
    if (site) return site.request(request, response);
    if (Object.hasOwn(webSocketRoutes, path)) {
      const hint = "Have the proxy in front of it pass on the headers Upgrade and Connection, over HTTP/1.1.";
      throw new HttpRefusal(426, "This route needs a WebSocket, but the request was not a WebSocket upgrade.", hint);
    }
    if (path !== GATEWAY_PATHS.health && path !== GATEWAY_PATHS.clusters) throw noSuchRoute();
    if (request.method !== "GET" && request.method !== "HEAD") throw new HttpRefusal(405, "This route takes only GET.");
    const result =
      path === GATEWAY_PATHS.health ? { status: "ok" } : await directory(await this.#authenticate(request));
    const { status, headers, body } = jsonResponse(200, result);
    response.writeHead(status, headers).end(body);
  }

  async upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    const { siteFor, webSocketRoutes, log } = this.#options;
    const { path, query } = this.#targetOf(request);
    const site = siteFor?.(request, path);
    if (site) return site.upgrade(request, socket, head);
    const route = Object.hasOwn(webSocketRoutes, path) ? webSocketRoutes[path] : undefined;
    if (!route) throw noSuchRoute();
    const principal = await this.#authenticate(request);
    const { owner } = principal;
    if ((this.#sessions.get(owner) ?? 0) >= MAX_SESSIONS_PER_TOKEN) {
      throw new HttpRefusal(429, `The ${owner} already has its limit of ${MAX_SESSIONS_PER_TOKEN} sessions.`);
    }
    const { description, accept } = route(principal, query);
    const from = remoteAddressOf(request);
    this.#webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      const transport = new WebSocketStream(webSocket);
      const stopWatching = principal.watch((why) => transport.destroy(new UserError(why)));
      this.#countSession(owner, 1);
      log(`${owner}: opened ${description}, from ${from}`);
      transport.once("close", () => {
        stopWatching();
        this.#countSession(owner, -1);
        log(`${owner}: closed ${description}${transport.errored ? `. ${transport.errored.message}` : ""}`);
      });
      accept(transport);
    });
  }

  /**
   * Builds the response for an error. Only failed attempts are rate-limited, so a valid token is accepted even if
   * others behind the same proxy have reached the limit.
   */
  errorResponse(request: IncomingMessage, error: unknown): JsonResponse {
    const { log } = this.#options;
    if (!(error instanceof HttpRefusal)) {
      log(`Unexpected error: ${messageOf(error)}`);
      return jsonResponse(500, { error: { message: "It failed unexpectedly; its log says why." } });
    }
    const { status, message, hint } = error;
    if (status !== 401 && status !== 403) return jsonResponse(status, { error: { message, hint } });
    const address = remoteAddressOf(request);
    if (this.#failures.isReached(address)) {
      return jsonResponse(429, {
        error: { message: `${message} Too many attempts from this address have failed.`, hint },
      });
    }
    this.#failures.count(address);
    const last = this.#failures.isReached(address) ? " Its further failures in this minute are not logged." : "";
    log(`Refused ${address}: ${message}${last}`);
    return jsonResponse(status, { error: { message, hint } });
  }

  async #authenticate(request: IncomingMessage): Promise<Principal> {
    // A browser always sends Origin when a page opens a WebSocket, and a page cannot add a bearer token to one. So no
    // legitimate client sends this header.
    if (request.headers.origin !== undefined) throw new HttpRefusal(403, "A web page may not use this route.");
    const token = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? "")?.[1];
    if (token) return this.#options.admit(token, remoteAddressOf(request));
    const hint = "If you sent one, have the proxy in front of it pass on the header Authorization.";
    throw new HttpRefusal(401, "The request has no bearer token.", hint);
  }

  #targetOf({ url = "" }: IncomingMessage): { path: string; query: URLSearchParams } {
    const { pathPrefix = "" } = this.#options;
    const [path = "", query] = url.split("?", 2);
    const isOwn = path === GATEWAY_PATHS.clusters || Object.hasOwn(this.#options.webSocketRoutes, path);
    const isPrefixed = !isOwn && path.startsWith(`${pathPrefix}/`);
    return { path: isPrefixed ? path.slice(pathPrefix.length) : path, query: new URLSearchParams(query) };
  }

  #countSession(owner: string, step: number): void {
    const count = (this.#sessions.get(owner) ?? 0) + step;
    if (count > 0) this.#sessions.set(owner, count);
    else this.#sessions.delete(owner);
  }
}

function noSuchRoute(): HttpRefusal {
  return new HttpRefusal(404, "There is no such route.", "Check the URL's path against the server's --path-prefix.");
}

function jsonResponse(status: number, content: object): JsonResponse {
  const body = `${JSON.stringify(content)}\n`;
  const headers = {
    "content-type": "application/json",
    "content-length": String(Buffer.byteLength(body)),
    "cache-control": "no-store",
    connection: "close",
    ...(status === 401 && { "www-authenticate": 'Bearer realm="devtunnel"' }),
    ...(status === 429 && { "retry-after": "60" }),
  };
  return { status, headers, body };
}

/**
 * Parses a laptop's request for a tunnel. Throws an HttpRefusal unless it has a developer's token that covers the
 * namespace.
 */
export function authorizeTunnelRequest(principal: Principal, query: URLSearchParams): TunnelQuery {
  requireDeveloperRole(principal);
  const parsed = v.safeParse(TunnelQuery, Object.fromEntries(query));
  if (!parsed.success) throw new HttpRefusal(400, `The request's ${v.getDotPath(parsed.issues[0])} is not a name.`);
  const { namespace } = parsed.output;
  if (scopeIncludes(principal.namespaces, namespace)) return parsed.output;
  throw new HttpRefusal(
    403,
    `The ${principal.owner} is not for the namespace ${namespace}.`,
    `It is for ${describeScope(principal.namespaces, "namespace")}; choose with --namespace.`,
  );
}

export function requireDeveloperRole({ role, owner }: Principal): void {
  if (role === "developer") return;
  throw new HttpRefusal(
    403,
    `The ${owner} is an agent's.`,
    "Use one from `devtunnel token create` without --role agent.",
  );
}
