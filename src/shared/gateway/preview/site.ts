import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { GATEWAY_PATHS } from "../../protocol/gateway/api.ts";
import { digestOf, type LinkToken, parseLinkToken } from "../../protocol/preview/link-token.ts";
import { codeOf } from "../../util/errors.ts";
import type { GatewayOptions, HttpSite } from "../gateway.ts";
import { remoteAddressOf } from "../listener.ts";
import { ENTRY_PATH, isWildcard, localLocation, NO_PREVIEWS, nameInHost, splitEntryPath } from "../preview-address.ts";
import { FailureRateLimiter } from "../rate-limiter.ts";
import { PRIVACY_HEADERS } from "./error-page.ts";
import { cookieFor, cookieValues, originForm } from "./headers.ts";
import { proxyRequest, proxyWebSocket, sendErrorPage, sendErrorPageOnSocket } from "./reverse-proxy.ts";
import { type Denial, denied, type LinkConnection, type LinkSource, type Verdict } from "./verdict.ts";

interface SiteOptions {
  /** Left out: links share the gate's own host. */
  previewUrl: string | undefined;
  links: LinkSource;
  log(text: string): void;
}

/**
 * Claims for previews each request that opens a link, carries a link's cookie, or is for a link's host. None of those
 * reaches a route of the gate, whatever its path.
 */
export function previewSite(options: SiteOptions): NonNullable<GatewayOptions["siteFor"]> {
  const { previewUrl } = options;
  if (previewUrl === NO_PREVIEWS) return () => undefined;
  const site = new PreviewSite(options);
  const gatePaths: string[] = Object.values(GATEWAY_PATHS);
  return ({ url = "", headers }, path) => {
    const isStray = headers.accept?.includes("text/html") && !gatePaths.includes(path);
    const isVisit =
      originForm(url).startsWith(ENTRY_PATH) ||
      nameInHost(previewUrl, headers.host) ||
      cookieValues(headers).length > 0;
    return isVisit || isStray ? site : undefined;
  };
}

class PreviewSite implements HttpSite {
  readonly #options: SiteOptions;
  readonly #guesses: LinkGuessLimiter;

  constructor(options: SiteOptions) {
    this.#options = options;
    this.#guesses = new LinkGuessLimiter(options.log);
  }

  request(request: IncomingMessage, response: ServerResponse): void {
    const target = originForm(request.url ?? "");
    const served = target.startsWith(ENTRY_PATH)
      ? this.#enter(request, response, target.slice(ENTRY_PATH.length))
      : this.#pass(request, response);
    served.catch((error: unknown) => this.#fail(request, error));
  }

  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    this.#upgrade(request, socket, head).catch((error: unknown) => this.#fail(request, error));
  }

  /** Moves the secret from the URL into a cookie, before any page of the app can see it. */
  async #enter(request: IncomingMessage, response: ServerResponse, rest: string): Promise<void> {
    const { token: text, page } = splitEntryPath(rest);
    const token = this.#tokenAmong([text], request);
    const verdict = await this.#guesses.judge(token, remoteAddressOf(request), (each) =>
      this.#options.links.check(each),
    );
    if ("denial" in verdict) return sendErrorPage(request, response, verdict.denial);
    const headers = {
      ...Object.fromEntries(PRIVACY_HEADERS),
      "set-cookie": cookieFor(request.headers, text, verdict.admission.origin),
      location: localLocation(page),
      "content-length": 0,
    };
    response.writeHead(302, headers).end();
  }

  async #pass(request: IncomingMessage, response: ServerResponse): Promise<void> {
    // One would see the secret of each link that is opened on its host, and go on showing the app after a link's end.
    const isWorker = request.headers["service-worker"] !== undefined;
    const connection = isWorker ? denied("unsupported", "service workers") : await this.#connect(request);
    if ("denial" in connection) sendErrorPage(request, response, connection.denial);
    else proxyRequest(request, response, connection);
  }

  async #upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    const { method, headers, url = "" } = request;
    const isWebSocket = method === "GET" && headers.upgrade?.toLowerCase() === "websocket";
    const connection =
      isWebSocket && !originForm(url).startsWith(ENTRY_PATH)
        ? await this.#connect(request)
        : denied("unsupported", "this upgrade");
    if ("denial" in connection) sendErrorPageOnSocket(request, socket, connection.denial);
    else proxyWebSocket(request, socket, head, connection);
  }

  async #connect(request: IncomingMessage): Promise<LinkConnection> {
    const values = cookieValues(request.headers);
    if (values.length === 0) return denied("no-link");
    const token = this.#tokenAmong(values, request);
    return this.#guesses.judge(token, remoteAddressOf(request), (each) => this.#options.links.connect(each));
  }

  /** Under a wildcard a link works on its own host only, so that no other's app shares its origin. */
  #tokenAmong(texts: string[], { headers }: IncomingMessage): LinkToken | undefined {
    const { previewUrl } = this.#options;
    const tokens = texts.flatMap((text) => parseLinkToken(text) ?? []);
    return tokens.find(({ name }) => !isWildcard(previewUrl) || name === nameInHost(previewUrl, headers.host));
  }

  /** An error's message may quote the request, and so a secret. */
  #fail({ socket }: IncomingMessage, error: unknown): void {
    this.#options.log(`A preview request failed: ${codeOf(error) ?? (error as Error).name}`);
    socket.destroy();
  }
}

export const GUESSES_PER_MINUTE = 30;
const MOST_KNOWN = 10_000;

/**
 * Limits guessing, without letting one guesser behind a proxy lock everyone else out: what stops being looked up is
 * one link's unseen secrets, from one address.
 */
export class LinkGuessLimiter {
  readonly #log: (text: string) => void;
  readonly #ofAddress = new FailureRateLimiter(GUESSES_PER_MINUTE);
  readonly #atLink = new FailureRateLimiter(GUESSES_PER_MINUTE);
  /** The digests of tokens that an agent has recognised. */
  readonly #known = new Set<string>();

  constructor(log: (text: string) => void) {
    this.#log = log;
  }

  async judge<V extends Verdict>(
    token: LinkToken | undefined,
    address: string,
    ask: (token: LinkToken) => Promise<V>,
  ): Promise<V | { denial: Denial }> {
    if (!token) return this.#wrong(address);
    const [attempt, digest] = [`${address} ${token.id}`, digestOf(token.text)];
    if (this.#atLink.isReached(attempt) && !this.#known.has(digest)) return denied("too-many-guesses");
    const verdict = await ask(token);
    const reason = "denial" in verdict ? verdict.denial.reason : undefined;
    if (reason === "unknown") {
      this.#known.delete(digest);
      this.#atLink.count(attempt);
      return this.#wrong(address);
    }
    if (this.#known.size >= MOST_KNOWN) this.#known.clear();
    if (reason !== "cluster-away") this.#known.add(digest);
    return verdict;
  }

  #wrong(address: string): { denial: Denial } {
    if (this.#ofAddress.isReached(address)) return denied("too-many-guesses");
    this.#ofAddress.count(address);
    if (this.#ofAddress.isReached(address)) this.#log(`${address} has tried too many unknown preview links`);
    return denied("unknown");
  }
}
