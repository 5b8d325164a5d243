import { AGENT_NAME, SELECTABLE_KEYS } from "../../shared/kube/agent-pod.ts";
import { unlessForbidden } from "../../shared/kube/cluster.ts";
import { isReady, PODS, type Pod } from "../../shared/kube/objects.ts";
import { type DivertRequest, isMesh, type ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { agentKey } from "../../shared/resources/intercept/service-spec.ts";
import { codeOf, hintOf, messageOf } from "../../shared/util/errors.ts";
import { SIBLINGS } from "../intercept/outcome.ts";
import { type Holder, isSamePort, Route, type RouteDraft } from "../intercept/routes.ts";
import { draftRoute, type Host, type Owner } from "./route-drafts.ts";
import type { PlannedRoute } from "./route-plan.ts";

/** The routes that a sandbox wants in one namespace. */
export interface Wish extends Pick<DivertRequest, "via" | "force"> {
  owner: Owner;
  routes: PlannedRoute[];
}

/** Those on one Service. */
interface Batch {
  request: DivertRequest;
  drafts: RouteDraft[];
}

const RETRY_MS = 15_000;
const OLD_CONNECTIONS =
  "Connections that callers already had open to its Services bypass the sandbox until they close.";

/** Keeps one sandbox's routes on the agent, and their Services diverted. Call one method at a time. */
export class Placement {
  readonly #host: Host;
  readonly #holder: Holder;
  readonly #problems = new Map<string, { text: string; retryAt: number }>();

  constructor(host: Host, sandbox: string) {
    this.#host = host;
    this.#holder = { name: `sandbox ${sandbox}` };
  }

  get routes(): Route[] {
    return this.#host.routes.of(this.#holder);
  }

  /** Why the sandbox has no routes on a Service that it wants. */
  problemOf(service: ServiceName): string | undefined {
    return this.#problems.get(keyOf(service))?.text;
  }

  /** Throws what `establish` would refuse, and changes nothing. */
  async check(wishes: Wish[]): Promise<void> {
    const { routes, diversions } = this.#host;
    for (const { request, drafts } of this.#batches(wishes)) {
      routes.check(drafts);
      await diversions.check(await diversions.find(request), request);
    }
  }

  /** Resolves to warnings once every route works. `follow` then removes what is left over, or after a failure, added. */
  async establish(wishes: Wish[]): Promise<string[]> {
    this.#problems.clear();
    const results = await Promise.allSettled(this.#batches(wishes).map((batch) => this.#divert(batch)));
    const failure = results.find((result) => result.status === "rejected");
    if (failure) throw failure.reason;
    return results.flatMap((result) => (result.status === "fulfilled" ? result.value : []));
  }

  /** Makes the routes match the wishes as far as it can, with nobody there to tell. */
  async follow(wishes: Wish[]): Promise<void> {
    const batches = this.#batches(wishes);
    const held = this.routes;
    const missing = batches.filter(({ request, drafts }) => {
      const isDue = (this.#problems.get(keyOf(request))?.retryAt ?? 0) <= performance.now();
      return isDue && drafts.some(({ id }) => !held.some(({ spec }) => spec.id === id));
    });
    if (missing.length > 0) {
      const self = await this.#ownPod();
      await Promise.all(missing.map((batch) => this.#place(batch, self)));
    }
    const wanted = new Set(batches.flatMap(({ drafts }) => drafts.map(({ id }) => id)));
    const stale = this.routes.filter(({ spec }) => !wanted.has(spec.id));
    if (stale.length > 0) await this.#host.intercepts.remove(stale);
  }

  /** Adds the routes of Services that are on the agent already, and diverts none. */
  async rejoin(wishes: Wish[]): Promise<void> {
    const self = await this.#ownPod();
    const joinable = this.#batches(wishes).filter(({ request }) => this.#canJoin(request, self));
    await Promise.all(joinable.map((batch) => this.#place(batch, self)));
  }

  async #place(batch: Batch, self: Pod | undefined): Promise<void> {
    const { request } = batch;
    try {
      if (this.#canJoin(request, self)) this.#hold(batch);
      else if (this.#host.diversions.get(request)?.isWanted) return;
      // A Service that is pointed at a pod which is not ready has no endpoint.
      else if (!self || isReady(self)) await this.#divert(batch);
      this.#problems.delete(keyOf(request));
    } catch (error) {
      const hint = codeOf(error) === "needs-label" ? "Apply the sandbox again." : hintOf(error);
      const text = `${messageOf(error)} ${hint ?? ""}`.trim();
      if (text !== this.problemOf(request)) this.#host.setting.log(`${this.#holder.name}: ${text}`);
      this.#problems.set(keyOf(request), { text, retryAt: performance.now() + RETRY_MS });
    }
  }

  /** A route would keep a Service pointed at a label that only an earlier agent's pod was given. */
  #canJoin(request: ServiceName, self: Pod | undefined): boolean {
    const { diversions } = this.#host;
    const key = agentKey(diversions.view.service(request.namespace, request.service)?.spec.selector ?? {});
    const hasLabel = key === undefined || SELECTABLE_KEYS.includes(key) || self?.metadata.labels[key] === AGENT_NAME;
    return hasLabel && (diversions.get(request)?.isWanted ?? false);
  }

  async #divert(batch: Batch): Promise<string[]> {
    const { diversions } = this.#host;
    const { request } = batch;
    const isNew = !diversions.get(request)?.isWanted;
    const { warnings } = await diversions.divert(await diversions.find(request), request, () => this.#hold(batch));
    if (!isNew) return [];
    // A sandbox takes a workload's other Services too, so what is said of those does not apply.
    return [
      ...warnings.filter((warning) => !warning.startsWith(SIBLINGS)),
      ...(isMesh(request.via) ? [] : [OLD_CONNECTIONS]),
    ];
  }

  /** Returns the way to take it back. */
  #hold({ request, drafts }: Batch): () => void {
    const { routes, diversions, setting } = this.#host;
    const held = this.routes;
    const fresh = drafts.filter(({ id }) => !held.some(({ spec }) => spec.id === id));
    const replaced = routes.check(fresh);
    const added = fresh.map((draft) => new Route(draft));
    for (const route of added) {
      const { port, rule } = route.spec;
      route.seenBefore = diversions.get(request)?.front.seen(port) ?? 0;
      route.aliases = replaced.find(({ spec }) => isSamePort(spec, route.spec))?.aliases ?? [];
      setting.log(`${this.#holder.name}: added the route ${keyOf(request)}:${port} for the key ${rule.key}`);
    }
    routes.swap(replaced, added);
    return () => routes.swap(added, replaced);
  }

  #batches(wishes: Wish[]): Batch[] {
    const batches = new Map<string, Batch>();
    for (const { owner, routes, via, force } of wishes) {
      for (const planned of routes) {
        const { namespace, service } = planned;
        const batch = batches.get(keyOf(planned)) ?? { request: { namespace, service, via, force }, drafts: [] };
        batch.drafts.push(draftRoute(this.#host, this.#holder, owner, planned));
        batches.set(keyOf(planned), batch);
      }
    }
    return [...batches.values()];
  }

  #ownPod(): Promise<Pod | undefined> {
    const { cluster, pod } = this.#host.setting;
    return unlessForbidden(cluster.get(PODS, pod.namespace, pod.name));
  }
}

function keyOf({ namespace, service }: ServiceName): string {
  return `${service}.${namespace}`;
}
