import type { ClientRequest, IncomingMessage, OutgoingHttpHeaders } from "node:http";
import type { Socket } from "node:net";
import { pause, unlessAborted } from "../util/waiting.ts";
import { refusal, unreachable, unusable } from "./api-errors.ts";
import { type Access, hasStatus, KubeError } from "./cluster.ts";
import { type Agents, agentsFor, type Deadlines, dropIdle, readBody, watchDeadlines } from "./connections.ts";
import { type Credentials, readPem } from "./credentials.ts";
import { type IdentityOptions, identityOptions } from "./request-options.ts";
import type { KubeTarget } from "./target.ts";
import { startRequest, type Upgrade } from "./upgrades.ts";

export interface Call {
  /** Ends a request, also in the middle of its answer. Of an upgrade it cancels only the opening. */
  signal?: AbortSignal | undefined;
  /** What is being asked for, to word a refusal. */
  access?: Access | undefined;
}

interface HttpCall extends Call {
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
export class Transport {
  readonly #target: KubeTarget;
  readonly #credentials: Credentials;
  readonly #deadlines: Deadlines;
  readonly #open = new Set<(reason: Error) => void>();
  #agents: Agents | undefined;
  #closed: KubeError | undefined;

  constructor(target: KubeTarget, credentials: Credentials, deadlines: Deadlines) {
    this.#target = target;
    this.#credentials = credentials;
    this.#deadlines = deadlines;
  }

  send(call: HttpCall): Promise<IncomingMessage> {
    const { method, path, headers, body, repeatable, signal } = call;
    return this.#authenticated(call, async (identity, { kept, fresh }) => {
      for (let agent = kept; ; agent = fresh) {
        const options = { ...identity, method, agent, headers: { ...identity.headers, ...headers } };
        const request = startRequest(this.#target, path, options);
        try {
          return await this.#answerTo(request.end(body), call, repeatable);
        } catch (error) {
          if (!hasStatus(error, 0) || this.#closed || signal?.aborted) throw error;
          // Whatever cut this connection has most likely cut the others too.
          dropIdle(kept);
          if (!repeatable || !request.reusedSocket) throw error;
        }
      }
    });
  }

  /** `open` gets a connection of its own, and may be called again. */
  upgrade<T>(path: string, call: Call, open: (upgrade: Upgrade) => Promise<T>): Promise<T> {
    const answerTo = (request: ClientRequest): Promise<IncomingMessage> => this.#answerTo(request, call, false);
    return this.#authenticated(call, (identity, { fresh: agent }) =>
      open({ target: this.#target, path, identity, agent, answerTo }),
    );
  }

  async read(response: IncomingMessage, signal: AbortSignal | undefined): Promise<string> {
    try {
      return await readBody(response, this.#deadlines);
    } catch (error) {
      signal?.throwIfAborted();
      throw this.#closed ?? unreachable(this.#target, error);
    }
  }

  dropIdle(): void {
    if (this.#agents) dropIdle(this.#agents.kept);
  }

  close(): void {
    this.#closed ??= new KubeError(0, `The connection to context "${this.#target.context}" was closed.`);
    for (const end of this.#open) end(this.#closed);
    this.#agents?.kept.destroy();
  }

  async #authenticated<T>(call: Call, attempt: (identity: IdentityOptions, agents: Agents) => Promise<T>): Promise<T> {
    const { signal } = call;
    const ca = this.#target.ca && (await readPem(this.#target.ca));
    const agents = this.#agents ?? (await agentsFor(this.#target, this.#deadlines));
    this.#agents ??= agents;
    for (let refreshed = false, throttled = 0; ; ) {
      if (this.#closed) throw this.#closed;
      signal?.throwIfAborted();
      const credential = await unlessAborted(this.#credentials.get(), signal);
      if (this.#closed) throw this.#closed;
      try {
        return await attempt(identityOptions(this.#target, ca, credential), this.#agents);
      } catch (error) {
        signal?.throwIfAborted();
        // Node throws at once for a key that it cannot parse, or a token that is no header value.
        if (!(error instanceof KubeError)) throw unusable(this.#target, error);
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
  async #answerTo(request: ClientRequest, { signal, access }: Call, repeatable: boolean): Promise<IncomingMessage> {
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
      const fail = (cause: Error): void => end(unreachable(this.#target, cause));
      const stopClock = watchDeadlines(request, this.#deadlines, repeatable, fail);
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
    throw refusal(this.#target, status, await this.read(response, signal), access);
  }
}
