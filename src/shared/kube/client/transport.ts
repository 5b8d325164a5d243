import type { Agent, ClientRequest, IncomingMessage, OutgoingHttpHeaders } from "node:http";
import type { Socket } from "node:net";
import { pause, unlessAborted } from "../../util/async.ts";
import { hasStatus, KubeError, type ResourceAccess } from "../cluster.ts";
import type { KubeTarget } from "../config/target.ts";
import { clusterUnreachableError, errorFromResponse, unusableCredentialsError } from "./api-errors.ts";
import { type AuthOptions, authOptions } from "./auth-options.ts";
import {
  closeIdleSockets,
  createHttpAgents,
  type HttpAgents,
  type ProxyAgentFactory,
  type RequestTimeouts,
  readBody,
  startRequest,
  startTimeouts,
} from "./connections.ts";
import { type CredentialCache, readPem } from "./credentials.ts";

export interface CallOptions {
  /** Aborts a request, even during its response. For an upgrade, it cancels only the handshake. */
  signal?: AbortSignal | undefined;
  /** The permission that the request needs, which is used to explain a denial. */
  access?: ResourceAccess | undefined;
}

/** One attempt at a request that upgrades its connection to another protocol. */
export interface UpgradeAttempt {
  target: KubeTarget;
  path: string;
  auth: AuthOptions;
  agent: Agent;
  /** Rejects if the server responds with an error status. */
  awaitResponse(request: ClientRequest): Promise<IncomingMessage>;
}

interface HttpCall extends CallOptions {
  method: string;
  path: string;
  headers?: OutgoingHttpHeaders;
  body?: Buffer | undefined;
  /** Whether it does no harm to send it twice. */
  repeatable: boolean;
}

const THROTTLED_RETRIES = 3;
const THROTTLED_PAUSE_MS = 1000;

/** Sends requests to the API server, with authentication and timeouts. Any response but a success becomes an error. */
export class ApiTransport {
  readonly #target: KubeTarget;
  readonly #credentials: CredentialCache;
  readonly #timeouts: RequestTimeouts;
  readonly #createProxyAgent: ProxyAgentFactory | undefined;
  readonly #open = new Set<(reason: Error) => void>();
  #agents: HttpAgents | undefined;
  #closed: KubeError | undefined;

  constructor(
    target: KubeTarget,
    credentials: CredentialCache,
    timeouts: RequestTimeouts,
    createProxyAgent: ProxyAgentFactory | undefined,
  ) {
    this.#createProxyAgent = createProxyAgent;
    this.#target = target;
    this.#credentials = credentials;
    this.#timeouts = timeouts;
  }

  send(call: HttpCall): Promise<IncomingMessage> {
    const { method, path, headers, body, repeatable, signal } = call;
    return this.#authenticated(call, async (auth, { pooled, fresh }) => {
      for (let agent = pooled; ; agent = fresh) {
        const options = { ...auth, method, agent, headers: { ...auth.headers, ...headers } };
        const request = startRequest(this.#target, path, options);
        try {
          return await this.#awaitResponse(request.end(body), call, repeatable);
        } catch (error) {
          if (!hasStatus(error, 0) || this.#closed || signal?.aborted) throw error;
          // Whatever cut this connection has most likely cut the others too.
          closeIdleSockets(pooled);
          if (!repeatable || !request.reusedSocket) throw error;
        }
      }
    });
  }

  /** Runs an upgrade on a new connection. `open` is called again after a 401 or a 429. */
  upgrade<T>(path: string, call: CallOptions, open: (upgrade: UpgradeAttempt) => Promise<T>): Promise<T> {
    const awaitResponse = (request: ClientRequest): Promise<IncomingMessage> =>
      this.#awaitResponse(request, call, false);
    return this.#authenticated(call, (auth, { fresh: agent }) =>
      open({ target: this.#target, path, auth, agent, awaitResponse }),
    );
  }

  async read(response: IncomingMessage, signal: AbortSignal | undefined): Promise<string> {
    try {
      return await readBody(response, this.#timeouts);
    } catch (error) {
      signal?.throwIfAborted();
      throw this.#closed ?? clusterUnreachableError(this.#target, error);
    }
  }

  closeIdleSockets(): void {
    if (this.#agents) closeIdleSockets(this.#agents.pooled);
  }

  close(): void {
    this.#closed ??= new KubeError(0, `The connection to context "${this.#target.context}" was closed.`);
    for (const end of this.#open) end(this.#closed);
    this.#agents?.pooled.destroy();
  }

  async #authenticated<T>(
    call: CallOptions,
    attempt: (auth: AuthOptions, agents: HttpAgents) => Promise<T>,
  ): Promise<T> {
    const { signal } = call;
    const ca = this.#target.ca && (await readPem(this.#target.ca));
    const agents = this.#agents ?? (await createHttpAgents(this.#target, this.#timeouts, this.#createProxyAgent));
    this.#agents ??= agents;
    for (let refreshed = false, throttled = 0; ; ) {
      if (this.#closed) throw this.#closed;
      signal?.throwIfAborted();
      const credential = await unlessAborted(this.#credentials.get(), signal);
      if (this.#closed) throw this.#closed;
      try {
        return await attempt(authOptions(this.#target, ca, credential), this.#agents);
      } catch (error) {
        signal?.throwIfAborted();
        // Node throws synchronously for a key that it cannot parse, or a token that is not a valid header value.
        if (!(error instanceof KubeError)) throw unusableCredentialsError(this.#target, error);
        if (error.status === 429 && throttled++ < THROTTLED_RETRIES) await pause(THROTTLED_PAUSE_MS, signal);
        else if (error.status === 401 && !refreshed) {
          refreshed = true;
          this.#credentials.discard(credential);
        } else {
          if (error.status === 401) this.#credentials.giveUp(credential, error);
          throw error;
        }
      }
    }
  }

  /**
   * Waits for the response's head. The call's signal and `close` can still abort the rest of the exchange afterwards.
   */
  async #awaitResponse(
    request: ClientRequest,
    { signal, access }: CallOptions,
    repeatable: boolean,
  ): Promise<IncomingMessage> {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      let upgraded: Socket | undefined;
      const release = (): void => {
        cancelTimeouts();
        this.#open.delete(end);
        signal?.removeEventListener("abort", abort);
      };
      const end = (reason: unknown): void => {
        release();
        reject(reason);
        (upgraded ?? request).destroy();
      };
      const abort = (): void => end(signal?.reason);
      const fail = (cause: Error): void => end(clusterUnreachableError(this.#target, cause));
      const cancelTimeouts = startTimeouts(request, this.#timeouts, repeatable, fail);
      const onResponse = (response: IncomingMessage): void => {
        cancelTimeouts();
        resolve(response);
      };
      this.#open.add(end);
      signal?.addEventListener("abort", abort);
      request.on("error", fail).once("response", onResponse);
      request.once("close", () => upgraded || release());
      if (request.hasHeader("upgrade")) {
        request.once("upgrade", (response, socket) => {
          upgraded = socket.once("close", release);
          signal?.removeEventListener("abort", abort);
          onResponse(response);
        });
      }
      if (signal?.aborted) abort();
    });
    const status = response.statusCode ?? 0;
    if (status < 300) return response;
    throw errorFromResponse(this.#target, status, await this.read(response, signal), access);
  }
}
