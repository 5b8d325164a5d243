import * as v from "valibot";
import type { Draft } from "../../shared/protocol/sandbox/calls.ts";
import type { Applied, SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import { Via } from "../../shared/protocol/tunnel/messages.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import type { CallContext } from "../../shared/util/rpc.ts";
import { queue } from "../../shared/util/serial.ts";
import { pause } from "../../shared/util/waiting.ts";
import type { Laptop } from "../laptop.ts";
import { isEnding, isLeased, latest, type SandboxAnchor, wantedBy } from "./lifetime.ts";
import { Placement, type Wish } from "./placement.ts";
import { fitting, newRoutingKey, type Records } from "./records.ts";
import type { Host } from "./route-drafts.ts";
import { planRoutes, type RoutePlan } from "./route-plan.ts";
import { type Remainder, removeParts, unwantedParts } from "./teardown.ts";

const LOOK_AGAIN_MS = 300;
const LOOK_AGAIN_WHEN_STUCK_MS = 30_000;

/**
 * One sandbox, from the agent's side. An apply takes a lease, makes its parts, commits and gives the lease up. Whenever
 * there is no lease, all that the last commit does not name is removed. That one rule undoes a failed or killed apply,
 * drops what an apply has left out, and deletes the sandbox.
 */
export class Sandbox {
  readonly name: string;
  readonly placement: Placement;
  /** How far the last round of removing came. */
  remainder: Remainder | undefined;
  readonly #host: Host;
  readonly #records: Records<SandboxRecord>;
  readonly #queue = queue();
  #turns = 0;
  #watchers = 0;
  #restUntil = 0;
  #complaint = "";

  constructor(host: Host, records: Records<SandboxRecord>, name: string) {
    this.name = name;
    this.#host = host;
    this.#records = records;
    this.placement = new Placement(host, name);
  }

  get leaseMs(): number {
    return this.#host.setting.timing.graceMs * 2;
  }

  get isIdle(): boolean {
    return this.#turns === 0 && this.#watchers === 0;
  }

  /** Resolves to the anchors and to warnings. Nothing is written unless the draft's routes could be established. */
  begin(
    lease: string,
    draft: Draft,
    after: string | undefined,
    by: Laptop,
  ): Promise<{ anchors: SandboxAnchor[]; warnings: string[] }> {
    return this.#inTurn(async () => {
      const old = await this.#records.fresh(this.name);
      if (!old.some(({ record }) => record.lease?.id === lease)) await this.#demandFree(old);
      fitting(draft);
      const { routingKey = newRoutingKey(), createdAt = new Date().toISOString(), applied } = latest(old) ?? {};
      if (applied?.updatedAt !== after)
        throw new UserError(`The sandbox ${this.name} has just changed.`, { code: "sandbox-busy" });
      const { wishes, warnings } = this.#vetted(routingKey, draft, by);
      await this.placement.check(wishes);
      const first = { version: 1 as const, name: this.name, routingKey, createdAt };
      const anchors: SandboxAnchor[] = [];
      for (const namespace of new Set([...old.map((each) => each.namespace), ...draft.namespaces])) {
        const leased = (record: SandboxRecord | undefined): Omit<SandboxRecord, "revision"> => ({
          ...(record ?? first),
          lease: this.#lease(lease, by),
        });
        try {
          anchors.push(await this.#records.write(namespace, this.name, leased));
        } catch (error) {
          await this.#giveUp(lease).catch(() => {});
          throw error;
        }
      }
      return { anchors, warnings };
    });
  }

  /** It does not wait its turn, since a long commit must not cost the lease. */
  async renew(lease: string, by: Laptop): Promise<void> {
    await this.#change((record) => ({ ...this.#holding(lease, record), lease: this.#lease(lease, by) }));
  }

  commit(lease: string, draft: Draft, by: Laptop): Promise<string[]> {
    return this.#inTurn(async () => {
      const { routingKey } = this.#holding(lease, latest(await this.#records.fresh(this.name)));
      const { wishes, applied } = this.#vetted(routingKey, draft, by);
      try {
        const warnings = await this.placement.establish(wishes);
        await this.#change((record) => ({ ...this.#holding(lease, record), applied }));
        this.#host.setting.log(`${by.name}: applied the sandbox ${this.name}`);
        return warnings;
      } finally {
        await this.placement.follow(this.#wishes());
      }
    });
  }

  release(lease: string): Promise<void> {
    return this.#inTurn(() => this.#giveUp(lease));
  }

  /** An apply that is under way loses its lease. */
  async end(force: boolean, by: Laptop): Promise<void> {
    await this.#inTurn(() => this.#change((record) => ({ ...record, lease: undefined, ending: { force } })));
    this.#host.setting.log(`${by.name}: deleted the sandbox ${this.name}`);
  }

  /** Resolves to warnings once all that is unwanted has gone. If the caller goes first, `tick` carries on. */
  async settle({ signal, progress }: CallContext): Promise<string[]> {
    const warnings: string[] = [];
    this.#watchers++;
    try {
      for (; !signal.aborted; await pause(LOOK_AGAIN_MS, signal)) {
        const remainder = await this.#inTurn(() => this.#tidy());
        warnings.push(...remainder.warnings);
        if (remainder.text === undefined) break;
        if (remainder.isStuck) throw this.#stuck(remainder.text);
        progress(remainder.text);
      }
      return warnings;
    } finally {
      this.#watchers--;
    }
  }

  rejoin(): Promise<void> {
    return this.#inTurn(() => this.placement.rejoin(this.#wishes()));
  }

  /** Follows the cluster and the clock. It never rejects. */
  async tick(anchors: SandboxAnchor[]): Promise<void> {
    if (!this.isIdle) return;
    const { view } = this.#host.diversions;
    const isUntidy = (anchor: SandboxAnchor): boolean =>
      !isLeased(anchor.record) &&
      (!wantedBy(anchor) || unwantedParts(anchor, view.services(anchor.namespace)).length > 0);
    const mustTidy =
      (this.remainder?.text !== undefined || anchors.some(isUntidy)) && performance.now() > this.#restUntil;
    try {
      await this.#inTurn<unknown>(() => (mustTidy ? this.#tidy() : this.placement.follow(this.#wishes(anchors))));
    } catch (error) {
      this.#complain(messageOf(error));
    }
  }

  #giveUp(lease: string): Promise<void> {
    return this.#change((record) => (record.lease?.id === lease ? { ...record, lease: undefined } : record));
  }

  async #tidy(): Promise<Remainder> {
    const anchors = await this.#records.fresh(this.name);
    await this.placement.follow(this.#wishes(anchors));
    const free = anchors.filter(({ record }) => !isLeased(record));
    const remainder = await removeParts(this.#host.setting.cluster, free);
    for (const text of [...remainder.warnings, ...(remainder.isStuck ? [remainder.text ?? ""] : [])])
      this.#complain(text);
    for (const anchor of remainder.text === undefined ? free.filter((each) => !wantedBy(each)) : []) {
      await this.#records.remove(anchor);
      this.#host.setting.log(`sandbox ${this.name}: removed from ${anchor.namespace}`);
    }
    this.#restUntil = remainder.isStuck ? performance.now() + LOOK_AGAIN_WHEN_STUCK_MS : 0;
    this.remainder = remainder;
    return remainder;
  }

  /** What an earlier apply left must be gone, or a resource that it half made would pass for whole. */
  async #demandFree(anchors: SandboxAnchor[]): Promise<void> {
    const busy = (text: string): UserError => new UserError(text, { code: "sandbox-busy" });
    const holder = anchors.find(({ record }) => isLeased(record))?.record.lease?.holder;
    if (holder !== undefined) throw busy(`${holder} is applying the sandbox ${this.name}.`);
    if (anchors.length === 0) return;
    const { text, isStuck } = await this.#tidy();
    if (isStuck) throw this.#stuck(text ?? "");
    if (text !== undefined || anchors.some((anchor) => !wantedBy(anchor))) {
      throw busy(`What is left of an earlier sandbox ${this.name} is still being removed.`);
    }
  }

  #vetted(routingKey: string, draft: Draft, by: Laptop): { applied: Applied; wishes: Wish[]; warnings: string[] } {
    const laptop = draft.spec.local.length > 0 ? by.identity : undefined;
    const applied = { ...draft, updatedAt: new Date().toISOString(), appliedBy: by.name, laptop };
    const plans = draft.namespaces.map((namespace) => this.#plan(routingKey, applied, namespace));
    const [refusal] = plans.flatMap(({ refusals }) => refusals);
    if (refusal) throw refusal;
    return { applied, wishes: plans, warnings: plans.flatMap(({ warnings }) => warnings) };
  }

  #wishes(anchors = this.#records.named(this.name)): Wish[] {
    return anchors.flatMap((anchor) => {
      const applied = wantedBy(anchor);
      return applied ? this.#plan(anchor.record.routingKey, applied, anchor.namespace) : [];
    });
  }

  #plan(routingKey: string, applied: Applied, namespace: string): Wish & RoutePlan {
    const { via, force, laptop } = applied;
    const plan = planRoutes(applied, namespace, this.#host.diversions.view.services(namespace));
    return { ...plan, owner: { name: this.name, routingKey, laptop }, via: v.is(Via, via) ? via : undefined, force };
  }

  async #change(change: (record: SandboxRecord) => SandboxRecord): Promise<void> {
    for (const { namespace } of this.#records.named(this.name)) {
      await this.#records.write(namespace, this.name, (record) => {
        if (record) return change(record);
        throw new UserError(`The sandbox ${this.name} was deleted meanwhile.`);
      });
    }
  }

  #lease(id: string, { name }: Laptop): SandboxRecord["lease"] {
    return { id, holder: name, until: new Date(Date.now() + this.leaseMs).toISOString() };
  }

  #holding(lease: string, record: SandboxRecord | undefined): SandboxRecord {
    if (record?.lease?.id === lease && isLeased(record)) return record;
    const why = !record || isEnding(record) ? "it was deleted" : "this command was out of touch for too long";
    throw new UserError(`The sandbox ${this.name} was not applied: ${why}.`, { hint: "Apply it again." });
  }

  #stuck(text: string): UserError {
    const hint = `Do that step's work by hand, then run \`devtunnel sandbox delete ${this.name} --force\`.`;
    return new UserError(text, { hint });
  }

  #complain(text: string): void {
    if (text !== this.#complaint) this.#host.setting.log(`sandbox ${this.name}: ${text}`);
    this.#complaint = text;
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    this.#turns++;
    return this.#queue(work).finally(() => this.#turns--);
  }
}
