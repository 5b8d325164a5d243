// This folder serves preview links to browsers. This file exchanges a link's token for a cookie, and checks that cookie
// with the agent on every request. reverse-proxy.ts then forwards the request to the app.

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { GATEWAY_PATHS } from "../../protocol/gateway/api.ts";
import { digestLinkSecret, type LinkToken, parseLinkToken } from "../../protocol/preview/link-token.ts";
import { codeOf } from "../../util/errors.ts";
import type { GatewayOptions, HttpSite } from "../gateway.ts";
import { remoteAddressOf } from "../listener.ts";
import { ENTRY_PATH, isWildcard, localLocation, NO_PREVIEWS, nameInHost, splitEntryPath } from "../preview-address.ts";
import { FailureRateLimiter } from "../rate-limiter.ts";
import { PRIVACY_HEADERS } from "./error-page.ts";
import { linkCookieFor, linkCookieValues, originForm } from "./headers.ts";
import { proxyRequest, proxyWebSocket, sendErrorPage, sendErrorPageOnSocket } from "./reverse-proxy.ts";
import { denied, type LinkConnection, type LinkDenial, type LinkSource, type LinkVerdict } from "./verdict.ts";

interface SiteOptions {
  /** If this is undefined, links are served on the gateway's own host. */
  previewUrl: string | undefined;
  links: LinkSource;
  log(text: string): void;
}

/**
 * Returns the gateway's `siteFor` hook. It claims each request that opens a link, carries a link's cookie, or is for a
 * link's host. Such a request never reaches the gateway's own routes, whatever its path.
 */
export function previewSite(options: SiteOptions): NonNullable<GatewayOptions["siteFor"]> {
  const { previewUrl } = options;
  if (previewUrl === NO_PREVIEWS) return () => undefined;
  const site = new PreviewSite(options);
  const gatewayPaths: string[] = Object.values(GATEWAY_PATHS);
  return ({ url = "", headers }, path) => {
    const isBrowserPage = headers.accept?.includes("text/html") && !gatewayPaths.includes(path);
    const isForLink =
      originForm(url).startsWith(ENTRY_PATH) ||
      nameInHost(previewUrl, headers.host) ||
      linkCookieValues(headers).length > 0;
    return isForLink || isBrowserPage ? site : undefined;
  };
}

class PreviewSite implements HttpSite {
  readonly #options: SiteOptions;
  readonly #guessLimiter: LinkGuessLimiter;

  constructor(options: SiteOptions) {
    this.#options = options;
    this.#guessLimiter = new LinkGuessLimiter(options.log);
  }

  request(request: IncomingMessage, response: ServerResponse): void {
    const target = originForm(request.url ?? "");
    const served = target.startsWith(ENTRY_PATH)
      ? this.#openLink(request, response, target.slice(ENTRY_PATH.length))
      : this.#proxy(request, response);
    served.catch((error: unknown) => this.#fail(request, error));
  }

  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    this.#upgrade(request, socket, head).catch((error: unknown) => this.#fail(request, error));
  }

  /** Moves the secret from the URL into a cookie, before any page of the app can see it. */
  async #openLink(request: IncomingMessage, response: ServerResponse, rest: string): Promise<void> {
    const { token: text, page } = splitEntryPath(rest);
    const token = this.#tokenAmong([text], request);
    const verdict = await this.#guessLimiter.check(token, remoteAddressOf(request), (each) =>
      this.#options.links.check(each),
    );
    if ("denial" in verdict) return sendErrorPage(request, response, verdict.denial);
    const headers = {
      ...Object.fromEntries(PRIVACY_HEADERS),
      "set-cookie": linkCookieFor(request.headers, text, verdict.admission.origin),
      location: localLocation(page),
      "content-length": 0,
    };
    response.writeHead(302, headers).end();
  }

  async #proxy(request: IncomingMessage, response: ServerResponse): Promise<void> {
    // Service workers are refused. One would see the secret of every link that is opened on its host, and could keep
    // showing the app after the link has ended.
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
    const values = linkCookieValues(request.headers);
    if (values.length === 0) return denied("no-link");
    const token = this.#tokenAmong(values, request);
    return this.#guessLimiter.check(token, remoteAddressOf(request), (each) => this.#options.links.connect(each));
  }

  /**
   * Returns the first usable token. Under a wildcard URL a link works only on its own host, so that the apps of two
   * links never share an origin.
   */
  #tokenAmong(texts: string[], { headers }: IncomingMessage): LinkToken | undefined {
    const { previewUrl } = this.#options;
    const tokens = texts.flatMap((text) => parseLinkToken(text) ?? []);
    return tokens.find(({ name }) => !isWildcard(previewUrl) || name === nameInHost(previewUrl, headers.host));
  }

  /** Logs only the error's code, because its message may quote the request, and so a secret. */
  #fail({ socket }: IncomingMessage, error: unknown): void {
    this.#options.log(`A preview request failed: ${codeOf(error) ?? (error as Error).name}`);
    socket.destroy();
  }
}

export const GUESSES_PER_MINUTE = 30;
const MAX_KNOWN_TOKENS = 10_000;

/**
 * Limits the guessing of links. Once an address has made too many wrong guesses at one link, only its unknown secrets
 * for that link are refused. So one guesser does not lock out the other visitors behind the same proxy.
 */
class LinkGuessLimiter {
  readonly #log: (text: string) => void;
  readonly #byAddress = new FailureRateLimiter(GUESSES_PER_MINUTE);
  readonly #byAddressAndLink = new FailureRateLimiter(GUESSES_PER_MINUTE);
  /** The digests of tokens that an agent has recognised. */
  readonly #known = new Set<string>();

  constructor(log: (text: string) => void) {
    this.#log = log;
  }

  async check<V extends LinkVerdict>(
    token: LinkToken | undefined,
    address: string,
    lookUp: (token: LinkToken) => Promise<V>,
  ): Promise<V | { denial: LinkDenial }> {
    if (!token) return this.#countWrongToken(address);
    const [attempt, digest] = [`${address} ${token.id}`, digestLinkSecret(token.text)];
    if (this.#byAddressAndLink.isReached(attempt) && !this.#known.has(digest)) return denied("too-many-guesses");
    const verdict = await lookUp(token);
    const reason = "denial" in verdict ? verdict.denial.reason : undefined;
    if (reason === "unknown") {
      this.#known.delete(digest);
      this.#byAddressAndLink.count(attempt);
      return this.#countWrongToken(address);
    }
    if (this.#known.size >= MAX_KNOWN_TOKENS) this.#known.clear();
    if (reason !== "cluster-away") this.#known.add(digest);
    return verdict;
  }

  #countWrongToken(address: string): { denial: LinkDenial } {
    if (this.#byAddress.isReached(address)) return denied("too-many-guesses");
    this.#byAddress.count(address);
    if (this.#byAddress.isReached(address)) this.#log(`${address} has tried too many unknown preview links`);
    return denied("unknown");
  }
}
