import type { ClientRequest, IncomingMessage, OutgoingHttpHeaders } from "node:http";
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
  type RequestTimeouts,
  readBody,
  startTimeouts,
} from "./connections.ts";
import { type CredentialCache, readPem } from "./credentials.ts";
import { startRequest, type UpgradeAttempt } from "./upgrades.ts";

export interface CallOptions {
  /** Ends a request, also in the middle of its answer. Of an upgrade it cancels only the opening. */
  signal?: AbortSignal | undefined;
  /** What is being asked for, to word a refusal. */
  access?: ResourceAccess | undefined;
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

/** Gets a request to the API server, authenticated and within deadlines. Only a successful answer comes back. */
export class ApiTransport {
  readonly #target: KubeTarget;
  readonly #credentials: CredentialCache;
  readonly #timeouts: RequestTimeouts;
  readonly #open = new Set<(reason: Error) => void>();
  #agents: HttpAgents | undefined;
  #closed: KubeError | undefined;

  constructor(target: KubeTarget, credentials: CredentialCache, deadlines: RequestTimeouts) {
    this.#target = target;
    this.#credentials = credentials;
    this.#timeouts = deadlines;
  }

  send(call: HttpCall): Promise<IncomingMessage> {
    const { method, path, headers, body, repeatable, signal } = call;
    return this.#authenticated(call, async (identity, { kept, fresh }) => {
      for (let agent = kept; ; agent = fresh) {
        const options = { ...identity, method, agent, headers: { ...identity.headers, ...headers } };
        const request = startRequest(this.#target, path, options);
        try {
          return await this.#awaitResponse(request.end(body), call, repeatable);
        } catch (error) {
          if (!hasStatus(error, 0) || this.#closed || signal?.aborted) throw error;
          // Whatever cut this connection has most likely cut the others too.
          closeIdleSockets(kept);
          if (!repeatable || !request.reusedSocket) throw error;
        }
      }
    });
  }

  /** `open` gets a connection of its own, and may be called again. */
  upgrade<T>(path: string, call: CallOptions, open: (upgrade: UpgradeAttempt) => Promise<T>): Promise<T> {
    const answerTo = (request: ClientRequest): Promise<IncomingMessage> => this.#awaitResponse(request, call, false);
    return this.#authenticated(call, (identity, { fresh: agent }) =>
      open({ target: this.#target, path, auth: identity, agent, awaitResponse: answerTo }),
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
    if (this.#agents) closeIdleSockets(this.#agents.kept);
  }

  close(): void {
    this.#closed ??= new KubeError(0, `The connection to context "${this.#target.context}" was closed.`);
    for (const end of this.#open) end(this.#closed);
    this.#agents?.kept.destroy();
  }

  async #authenticated<T>(
    call: CallOptions,
    attempt: (identity: AuthOptions, agents: HttpAgents) => Promise<T>,
  ): Promise<T> {
    const { signal } = call;
    const ca = this.#target.ca && (await readPem(this.#target.ca));
    const agents = this.#agents ?? (await createHttpAgents(this.#target, this.#timeouts));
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
        // Node throws at once for a key that it cannot parse, or a token that is no header value.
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

  /** Also ties the rest of the exchange to the call's signal and to `close`. */
  async #awaitResponse(
    request: ClientRequest,
    { signal, access }: CallOptions,
    repeatable: boolean,
  ): Promise<IncomingMessage> {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      let upgraded: Socket | undefined;
      const release = (): void => {
        stopClock();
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
      const stopClock = startTimeouts(request, this.#timeouts, repeatable, fail);
      const answered = (answer: IncomingMessage): void => {
        stopClock();
        resolve(answer);
      };
      this.#open.add(end);
      signal?.addEventListener("abort", abort);
      request.on("error", fail).once("response", answered);
      request.once("close", () => upgraded || release());
      if (request.hasHeader("upgrade")) {
        request.once("upgrade", (answer, socket) => {
          upgraded = socket.once("close", release);
          signal?.removeEventListener("abort", abort);
          answered(answer);
        });
      }
      if (signal?.aborted) abort();
    });
    const status = response.statusCode ?? 0;
    if (status < 300) return response;
    throw errorFromResponse(this.#target, status, await this.read(response, signal), access);
  }
}
