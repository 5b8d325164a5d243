import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import * as v from "valibot";
import { WebSocketServer } from "ws";
import { WEB_SOCKET_OPTIONS, WebSocketStream } from "../net/web-socket-stream.ts";
import { type ClusterDirectory, GATEWAY_PATHS, TunnelQuery } from "../protocol/gateway/api.ts";
import { describeScope, scopeIncludes } from "../protocol/gateway/grant.ts";
import { messageOf, UserError } from "../util/errors.ts";
import { formatResponseHead, type ListenOptions, listenHttp, remoteAddressOf } from "./listener.ts";
import { FailureRateLimiter } from "./rate-limiter.ts";
import { HttpRefusal, type Principal } from "./tokens/principal.ts";

/** Judges a WebSocket before it is opened, by throwing a Refusal. Returns what takes the stream over. */
export type WebSocketRoute = (
  pass: Principal,
  query: URLSearchParams,
) => { what: string; enter(carrier: Duplex): void };

/** Serves requests that are not the gate's own, and does its own checking. */
export interface HttpSite {
  request(request: IncomingMessage, response: ServerResponse): void;
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void;
}

export interface GatewayOptions extends ListenOptions {
  /** Such as `/devtunnel`. Routes answer without it too, for a proxy that strips it and for probes. */
  pathPrefix?: string | undefined;
  /** Throws a Refusal unless the token holds. */
  admit(token: string, address: string): Principal | Promise<Principal>;
  directory(pass: Principal): ClusterDirectory | Promise<ClusterDirectory>;
  /** By path. */
  doors: Record<string, WebSocketRoute>;
  /** Asked first, so that a site can claim a whole host name as well as a path. `path` is without the prefix. */
  siteFor?(request: IncomingMessage, path: string): HttpSite | undefined;
  log(text: string): void;
}

export interface Gateway {
  port: number;
  /** Ends every connection too. */
  close(): void;
}

export const FAILURES_PER_MINUTE = 30;
export const MAX_SESSIONS_PER_TOKEN = 200;

/** The front of a relay and of an exposed agent: it lets a token's holder in, for as long as the token holds. */
export async function startGateway(options: GatewayOptions): Promise<Gateway> {
  const { server, port, close } = await listenHttp(options, options.log);
  const keeper = new Gatekeeper(options);
  server.on("request", (request, response) => {
    keeper.request(request, response).catch((error: unknown) => {
      const { status, headers, body } = keeper.refuse(request, error);
      response.writeHead(status, headers).end(body);
    });
  });
  server.on("upgrade", (request, socket, head) => {
    socket.on("error", () => {});
    keeper.upgrade(request, socket, head).catch((error: unknown) => {
      const { status, headers, body } = keeper.refuse(request, error);
      socket.end(formatResponseHead(status, Object.entries(headers)) + body, () => socket.destroy());
    });
  });
  return { port, close };
}

interface Answer {
  status: number;
  headers: Record<string, string>;
  body: string;
}

class Gatekeeper {
  readonly #options: GatewayOptions;
  readonly #webSockets = new WebSocketServer({ ...WEB_SOCKET_OPTIONS, noServer: true, clientTracking: false });
  readonly #failures = new FailureRateLimiter(FAILURES_PER_MINUTE);
  readonly #sessions = new Map<string, number>();

  constructor(options: GatewayOptions) {
    this.#options = options;
  }

  async request(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { siteFor, directory, doors } = this.#options;
    const { path } = this.#targetOf(request);
    const site = siteFor?.(request, path);
    if (site) return site.request(request, response);
    if (Object.hasOwn(doors, path)) {
      const hint = "Have the proxy in front of it pass on the headers Upgrade and Connection, over HTTP/1.1.";
      throw new HttpRefusal(426, "This route needs a WebSocket, and the request was none.", hint);
    }
    if (path !== GATEWAY_PATHS.health && path !== GATEWAY_PATHS.clusters) throw noSuchRoute();
    if (request.method !== "GET" && request.method !== "HEAD") throw new HttpRefusal(405, "This route takes only GET.");
    const result = path === GATEWAY_PATHS.health ? { status: "ok" } : await directory(await this.#admit(request));
    const { status, headers, body } = answer(200, result);
    response.writeHead(status, headers).end(body);
  }

  async upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    const { siteFor, doors, log } = this.#options;
    const { path, query } = this.#targetOf(request);
    const site = siteFor?.(request, path);
    if (site) return site.upgrade(request, socket, head);
    const door = Object.hasOwn(doors, path) ? doors[path] : undefined;
    if (!door) throw noSuchRoute();
    const pass = await this.#admit(request);
    const { owner } = pass;
    if ((this.#sessions.get(owner) ?? 0) >= MAX_SESSIONS_PER_TOKEN) {
      throw new HttpRefusal(429, `The ${owner} already has its limit of ${MAX_SESSIONS_PER_TOKEN} sessions.`);
    }
    const { what, enter } = door(pass, query);
    const from = remoteAddressOf(request);
    this.#webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      const carrier = new WebSocketStream(webSocket);
      const stopWatching = pass.watch((why) => carrier.destroy(new UserError(why)));
      this.#countSession(owner, 1);
      log(`${owner}: opened ${what}, from ${from}`);
      carrier.once("close", () => {
        stopWatching();
        this.#countSession(owner, -1);
        log(`${owner}: closed ${what}${carrier.errored ? `. ${carrier.errored.message}` : ""}`);
      });
      enter(carrier);
    });
  }

  /** Only failures are limited, so a good token gets in whatever its neighbours behind a proxy do. */
  refuse(request: IncomingMessage, error: unknown): Answer {
    const { log } = this.#options;
    if (!(error instanceof HttpRefusal)) {
      log(`Unexpected error: ${messageOf(error)}`);
      return answer(500, { error: { message: "It failed unexpectedly; its log says why." } });
    }
    const { status, message, hint } = error;
    if (status !== 401 && status !== 403) return answer(status, { error: { message, hint } });
    const address = remoteAddressOf(request);
    if (this.#failures.isReached(address)) {
      return answer(429, { error: { message: `${message} Too many attempts from this address have failed.`, hint } });
    }
    this.#failures.count(address);
    const last = this.#failures.isReached(address) ? " Its further failures in this minute are not logged." : "";
    log(`Refused ${address}: ${message}${last}`);
    return answer(status, { error: { message, hint } });
  }

  async #admit(request: IncomingMessage): Promise<Principal> {
    // A page cannot leave this header out of a WebSocket, nor add a token to one.
    if (request.headers.origin !== undefined) throw new HttpRefusal(403, "A web page may not use this route.");
    const token = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? "")?.[1];
    if (token) return this.#options.admit(token, remoteAddressOf(request));
    const hint = "If you sent one, have the proxy in front of it pass on the header Authorization.";
    throw new HttpRefusal(401, "The request has no bearer token.", hint);
  }

  #targetOf({ url = "" }: IncomingMessage): { path: string; query: URLSearchParams } {
    const { pathPrefix = "" } = this.#options;
    const [path = "", query] = url.split("?", 2);
    const isOwn = path === GATEWAY_PATHS.clusters || Object.hasOwn(this.#options.doors, path);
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

function answer(status: number, content: object): Answer {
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

/** What a laptop asks for. Throws a Refusal unless its token is a developer's, and good for that namespace. */
export function authorizeTunnelRequest(pass: Principal, query: URLSearchParams): TunnelQuery {
  requireDeveloperRole(pass);
  const parsed = v.safeParse(TunnelQuery, Object.fromEntries(query));
  if (!parsed.success) throw new HttpRefusal(400, `The request's ${v.getDotPath(parsed.issues[0])} is not a name.`);
  const { namespace } = parsed.output;
  if (scopeIncludes(pass.namespaces, namespace)) return parsed.output;
  throw new HttpRefusal(
    403,
    `The ${pass.owner} is not for the namespace ${namespace}.`,
    `It is for ${describeScope(pass.namespaces, "namespace")}; choose with --namespace.`,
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
