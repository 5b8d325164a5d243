import * as v from "valibot";
import { FailureRateLimiter } from "../../shared/gateway/rate-limiter.ts";
import { HttpRefusal, type Principal } from "../../shared/gateway/tokens/principal.ts";
import { hashToken } from "../../shared/gateway/tokens/token.ts";
import { KubeClient } from "../../shared/kube/client/client.ts";
import { hasStatus } from "../../shared/kube/cluster.ts";
import type { KubeTarget } from "../../shared/kube/config/target.ts";
import { pause } from "../../shared/util/async.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { oneLine } from "../../shared/util/one-line.ts";

interface ReviewOptions {
  /** The API server. Its own user is never used: each question is asked with the token in question. */
  target: KubeTarget;
  pod: { name: string; namespace: string };
  everyMs?: number;
  log(text: string): void;
}

const REVIEW_EVERY_MS = 30_000;
/** A session outlives an outage of the API server for this many reviews. */
const MAX_PENDING_REVIEWS = 10;
export const FAILED_REVIEWS_PER_MINUTE = 60;
const REMEMBER_INVALID_MS = 60_000;
const MOST_REMEMBERED = 10_000;

const KUBERNETES_SELF = "/apis/authentication.k8s.io/v1/selfsubjectreviews";
const OPENSHIFT_SELF = "/apis/user.openshift.io/v1/users/~";
const SelfReview = v.object({ status: v.object({ userInfo: v.object({ username: v.string() }) }) });
const OpenShiftUser = v.object({ metadata: v.object({ name: v.string() }) });

/** Accepts a user's own Kubernetes or OpenShift token, while it may port-forward to the agent, which gives as much. */
export class BearerReview {
  readonly #options: ReviewOptions;
  readonly #failures = new FailureRateLimiter(FAILED_REVIEWS_PER_MINUTE);
  /** By hash, the user of each token that has been accepted. The limit on failures never keeps these out. */
  readonly #users = new Map<string, string>();
  /** By hash, when a token was found invalid. A laptop that retries with a stale one must not use up the limit. */
  readonly #invalid = new Map<string, number>();

  constructor(options: ReviewOptions) {
    this.#options = options;
  }

  async admit(token: string, address: string): Promise<Principal> {
    const hash = hashToken(token);
    if (performance.now() - (this.#invalid.get(hash) ?? -Infinity) < REMEMBER_INVALID_MS) throw invalid();
    if (!this.#users.has(hash) && this.#failures.isReached(address)) {
      const hint = "Try again in a minute, or use a token from `devtunnel token create`.";
      throw new HttpRefusal(429, "Too many cluster tokens from this address have failed.", hint);
    }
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

  /** Resolves to why the token no longer holds. */
  async #watch(token: string, signal: AbortSignal): Promise<string> {
    for (let unanswered = 0; ; ) {
      await pause(this.#options.everyMs ?? REVIEW_EVERY_MS, signal);
      try {
        signal.throwIfAborted();
        await this.#review(token);
        unanswered = 0;
      } catch (error) {
        const isOutage = error instanceof HttpRefusal && error.status === 503;
        if (!isOutage || ++unanswered >= MAX_PENDING_REVIEWS) return messageOf(error);
      }
    }
  }

  /** Throws a Refusal unless the API server allows it. */
  async #review(token: string): Promise<void> {
    const { pod, log } = this.#options;
    const access = {
      verb: "create",
      group: "",
      resource: "pods/portforward",
      namespace: pod.namespace,
      name: pod.name,
    };
    const isAllowed = await this.#as(token, (client) => client.can(access)).catch((error: unknown) => {
      if (hasStatus(error, 401, 403)) return undefined;
      log(`Cannot review a token: ${messageOf(error)}`);
      throw new HttpRefusal(503, "The agent cannot ask the API server about the token.", "Try again in a moment.");
    });
    if (isAllowed) return;
    this.#users.delete(hashToken(token));
    if (isAllowed === undefined) {
      remember(this.#invalid, hashToken(token), performance.now());
      throw invalid();
    }
    const hint = `Ask an admin for a Role in "${pod.namespace}" that allows "create" on pods/portforward.`;
    throw new HttpRefusal(403, "The token's user may not port-forward to the agent.", hint);
  }

  /** Nothing, on Kubernetes before 1.28. */
  async #userOf(token: string): Promise<string | undefined> {
    const body = { apiVersion: "authentication.k8s.io/v1", kind: "SelfSubjectReview" };
    const name = this.#as(token, (client) =>
      client.request("POST", KUBERNETES_SELF, { body }).then(
        (answer) => v.parse(SelfReview, answer).status.userInfo.username,
        async () => v.parse(OpenShiftUser, await client.request("GET", OPENSHIFT_SELF)).metadata.name,
      ),
    );
    return name.then(oneLine, () => undefined);
  }

  async #as<T>(token: string, ask: (client: KubeClient) => Promise<T>): Promise<T> {
    const client = new KubeClient({ ...this.#options.target, user: { token } });
    return ask(client).finally(() => client.close());
  }
}

function invalid(): HttpRefusal {
  const hint = "Log in to the cluster again, or use a token from `devtunnel token create`.";
  return new HttpRefusal(401, "The cluster does not accept the token.", hint);
}

function remember<T>(map: Map<string, T>, key: string, value: T): void {
  map.delete(key);
  const [oldest] = map.keys();
  if (oldest !== undefined && map.size >= MOST_REMEMBERED) map.delete(oldest);
  map.set(key, value);
}
