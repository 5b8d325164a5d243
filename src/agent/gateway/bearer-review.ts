import * as v from "valibot";
import { FailureRateLimiter } from "../../shared/gateway/rate-limiter.ts";
import { HttpRefusal, type Principal } from "../../shared/gateway/tokens/principal.ts";
import { hashToken } from "../../shared/gateway/tokens/token-records.ts";
import { ApiClient } from "../../shared/kube/client/api-client.ts";
import { hasStatus } from "../../shared/kube/cluster.ts";
import type { KubeTarget } from "../../shared/kube/config/target.ts";
import { pause } from "../../shared/util/async.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { oneLine } from "../../shared/util/one-line.ts";

interface ReviewOptions {
  /**
   * The API server. The credentials in it are never used: each request is made with the token that is being reviewed.
   */
  target: KubeTarget;
  pod: { name: string; namespace: string };
  /** How often the token of an open session is reviewed again. */
  everyMs?: number;
  log(text: string): void;
}

const REVIEW_EVERY_MS = 30_000;
/** A session ends once this many reviews in a row have failed because the API server was unavailable. */
const MAX_UNAVAILABLE_REVIEWS = 10;
export const FAILED_REVIEWS_PER_MINUTE = 60;
const REMEMBER_INVALID_MS = 60_000;
const MAX_CACHED_TOKENS = 10_000;

const KUBERNETES_SELF = "/apis/authentication.k8s.io/v1/selfsubjectreviews";
const OPENSHIFT_SELF = "/apis/user.openshift.io/v1/users/~";
const SelfReview = v.object({ status: v.object({ userInfo: v.object({ username: v.string() }) }) });
const OpenShiftUser = v.object({ metadata: v.object({ name: v.string() }) });

/**
 * Authenticates a laptop by its user's own Kubernetes or OpenShift token. The token is accepted for as long as it may
 * port-forward to the agent's pod, since a port-forward would give the user the same access.
 */
export class BearerReview {
  readonly #options: ReviewOptions;
  readonly #failures = new FailureRateLimiter(FAILED_REVIEWS_PER_MINUTE);
  /** The user name of each accepted token, keyed by the token's hash. These tokens are exempt from the rate limit. */
  readonly #users = new Map<string, string>();
  /**
   * When each token was found invalid, keyed by its hash. A laptop that keeps retrying with an expired token is refused
   * from here, so that it does not use up the rate limit.
   */
  readonly #invalid = new Map<string, number>();

  constructor(options: ReviewOptions) {
    this.#options = options;
  }

  async admit(token: string, address: string): Promise<Principal> {
    const hash = hashToken(token);
    if (performance.now() - (this.#invalid.get(hash) ?? -Infinity) < REMEMBER_INVALID_MS) throw invalidTokenError();
    if (!this.#users.has(hash) && this.#failures.isReached(address)) {
      const hint = "Try again in a minute, or use a token from `devtunnel token create`.";
      throw new HttpRefusal(429, "Too many cluster tokens from this address have failed.", hint);
    }
    // Count the attempt as failed until it succeeds, so that many guesses sent at once cannot get past the limit.
    const uncount = this.#failures.count(address);
    await this.#review(token);
    uncount();
    const user = this.#users.get(hash) ?? (await this.#userOf(token)) ?? `with token hash ${hash.slice(0, 8)}`;
    remember(this.#users, hash, user);
    const watch: Principal["watch"] = (onEnd) => {
      const stopped = new AbortController();
      void this.#watch(token, stopped.signal).then((why) => stopped.signal.aborted || onEnd(why));
      return () => stopped.abort();
    };
    return { owner: `user ${user}`, role: "developer", clusters: "all", namespaces: "all", watch };
  }

  /** Reviews the token periodically. Resolves to the reason once the token is no longer accepted. */
  async #watch(token: string, signal: AbortSignal): Promise<string> {
    for (let unavailable = 0; ; ) {
      await pause(this.#options.everyMs ?? REVIEW_EVERY_MS, signal);
      try {
        signal.throwIfAborted();
        await this.#review(token);
        unavailable = 0;
      } catch (error) {
        const isOutage = error instanceof HttpRefusal && error.status === 503;
        if (!isOutage || ++unavailable >= MAX_UNAVAILABLE_REVIEWS) return messageOf(error);
      }
    }
  }

  /** Throws an HttpRefusal unless the API server says that the token may port-forward to the agent's pod. */
  async #review(token: string): Promise<void> {
    const { pod, log } = this.#options;
    const access = {
      verb: "create",
      group: "",
      resource: "pods/portforward",
      namespace: pod.namespace,
      name: pod.name,
    };
    const isAllowed = await this.#withToken(token, (client) => client.can(access)).catch((error: unknown) => {
      if (hasStatus(error, 401, 403)) return undefined;
      log(`Cannot review a token: ${messageOf(error)}`);
      throw new HttpRefusal(503, "The agent cannot ask the API server about the token.", "Try again in a moment.");
    });
    if (isAllowed) return;
    this.#users.delete(hashToken(token));
    if (isAllowed === undefined) {
      remember(this.#invalid, hashToken(token), performance.now());
      throw invalidTokenError();
    }
    const hint = `Ask an admin for a Role in "${pod.namespace}" that allows "create" on pods/portforward.`;
    throw new HttpRefusal(403, "The token's user may not port-forward to the agent.", hint);
  }

  /** Looks up the name of the token's user. Returns undefined on Kubernetes before 1.28, which has no API for that. */
  async #userOf(token: string): Promise<string | undefined> {
    const body = { apiVersion: "authentication.k8s.io/v1", kind: "SelfSubjectReview" };
    const name = this.#withToken(token, (client) =>
      client.request("POST", KUBERNETES_SELF, { body }).then(
        (response) => v.parse(SelfReview, response).status.userInfo.username,
        // OpenShift has an API of its own for this.
        async () => v.parse(OpenShiftUser, await client.request("GET", OPENSHIFT_SELF)).metadata.name,
      ),
    );
    return name.then(oneLine, ignoreError("looking up the user of a cluster token"));
  }

  async #withToken<T>(token: string, send: (client: ApiClient) => Promise<T>): Promise<T> {
    const client = new ApiClient({ ...this.#options.target, user: { token } });
    return send(client).finally(() => client.close());
  }
}

function invalidTokenError(): HttpRefusal {
  const hint = "Log in to the cluster again, or use a token from `devtunnel token create`.";
  return new HttpRefusal(401, "The cluster does not accept the token.", hint);
}

/** Sets a map's entry, and evicts the oldest one if the map is full. */
function remember<T>(map: Map<string, T>, key: string, value: T): void {
  map.delete(key);
  const [oldest] = map.keys();
  if (oldest !== undefined && map.size >= MAX_CACHED_TOKENS) map.delete(oldest);
  map.set(key, value);
}
