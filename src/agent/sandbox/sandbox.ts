import * as v from "valibot";
import type { SandboxDraft } from "../../shared/protocol/sandbox/calls.ts";
import type { AppliedSandbox, SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import { Via } from "../../shared/protocol/tunnel/messages.ts";
import { pause } from "../../shared/util/async.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import type { CallContext } from "../../shared/util/rpc.ts";
import { queue } from "../../shared/util/serial.ts";
import type { Laptop } from "../laptop.ts";
import {
  desiredState,
  isBeingDeleted,
  isLeased,
  latestRecord,
  newRoutingKey,
  type RecordStore,
  type SandboxOwnerService,
  serializeRecord,
} from "./records.ts";
import { planSandboxRoutes, type SandboxRoutePlan } from "./route-plan.ts";
import { type DesiredRoutes, type SandboxDependencies, SandboxRouting } from "./routing.ts";
import { removeUnwantedParts, type TeardownStatus, unwantedParts } from "./teardown.ts";

const TEARDOWN_POLL_MS = 300;
const STUCK_RETRY_MS = 30_000;

/**
 * One sandbox, from the agent's side. An apply takes a lease, makes its parts, commits and gives the lease up. Whenever
 * there is no lease, all that the last commit does not name is removed. That one rule undoes a failed or killed apply,
 * drops what an apply has left out, and deletes the sandbox.
 */
export class Sandbox {
  readonly name: string;
  readonly routing: SandboxRouting;
  /** How far the last round of removing came. */
  teardown: TeardownStatus | undefined;
  readonly #deps: SandboxDependencies;
  readonly #records: RecordStore<SandboxRecord>;
  readonly #queue = queue();
  #queuedTasks = 0;
  #waitingCallers = 0;
  #retryTeardownAt = 0;
  #lastLogged = "";

  constructor(host: SandboxDependencies, records: RecordStore<SandboxRecord>, name: string) {
    this.name = name;
    this.#deps = host;
    this.#records = records;
    this.routing = new SandboxRouting(host, name);
  }

  get leaseMs(): number {
    return this.#deps.context.timing.graceMs * 2;
  }

  get isIdle(): boolean {
    return this.#queuedTasks === 0 && this.#waitingCallers === 0;
  }

  /** Resolves to the anchors and to warnings. Nothing is written unless the draft's routes could be established. */
  begin(
    lease: string,
    draft: SandboxDraft,
    after: string | undefined,
    by: Laptop,
  ): Promise<{ anchors: SandboxOwnerService[]; warnings: string[] }> {
    return this.#enqueue(async () => {
      const old = await this.#records.readFresh(this.name);
      if (!old.some(({ record }) => record.lease?.id === lease)) await this.#requireNotBusy(old);
      serializeRecord(draft);
      const { routingKey = newRoutingKey(), createdAt = new Date().toISOString(), applied } = latestRecord(old) ?? {};
      if (applied?.updatedAt !== after)
        throw new UserError(`The sandbox ${this.name} has just changed.`, { code: "sandbox-busy" });
      const { wishes, warnings } = this.#planDraft(routingKey, draft, by);
      await this.routing.check(wishes);
      const first = { version: 1 as const, name: this.name, routingKey, createdAt };
      const anchors: SandboxOwnerService[] = [];
      for (const namespace of new Set([...old.map((each) => each.namespace), ...draft.namespaces])) {
        const leased = (record: SandboxRecord | undefined): Omit<SandboxRecord, "revision"> => ({
          ...(record ?? first),
          lease: this.#newLease(lease, by),
        });
        try {
          anchors.push(await this.#records.write(namespace, this.name, leased));
        } catch (error) {
          await this.#dropLease(lease).catch(() => {});
          throw error;
        }
      }
      return { anchors, warnings };
    });
  }

  /** It does not wait its turn, since a long commit must not cost the lease. */
  async renew(lease: string, by: Laptop): Promise<void> {
    await this.#updateRecords((record) => ({ ...this.#requireLease(lease, record), lease: this.#newLease(lease, by) }));
  }

  commit(lease: string, draft: SandboxDraft, by: Laptop): Promise<string[]> {
    return this.#enqueue(async () => {
      const { routingKey } = this.#requireLease(lease, latestRecord(await this.#records.readFresh(this.name)));
      const { wishes, applied } = this.#planDraft(routingKey, draft, by);
      try {
        const warnings = await this.routing.establish(wishes);
        await this.#updateRecords((record) => ({ ...this.#requireLease(lease, record), applied }));
        this.#deps.context.log(`${by.name}: applied the sandbox ${this.name}`);
        return warnings;
      } finally {
        await this.routing.reconcile(this.#desiredRoutes());
      }
    });
  }

  release(lease: string): Promise<void> {
    return this.#enqueue(() => this.#dropLease(lease));
  }

  /** An apply that is under way loses its lease. */
  async markDeleted(force: boolean, by: Laptop): Promise<void> {
    await this.#enqueue(() => this.#updateRecords((record) => ({ ...record, lease: undefined, ending: { force } })));
    this.#deps.context.log(`${by.name}: deleted the sandbox ${this.name}`);
  }

  /** Resolves to warnings once all that is unwanted has gone. If the caller goes first, `tick` carries on. */
  async waitForTeardown({ signal, progress }: CallContext): Promise<string[]> {
    const warnings: string[] = [];
    this.#waitingCallers++;
    try {
      for (; !signal.aborted; await pause(TEARDOWN_POLL_MS, signal)) {
        const remainder = await this.#enqueue(() => this.#advanceTeardown());
        warnings.push(...remainder.warnings);
        if (remainder.text === undefined) break;
        if (remainder.isStuck) throw this.#stuckError(remainder.text);
        progress(remainder.text);
      }
      return warnings;
    } finally {
      this.#waitingCallers--;
    }
  }

  adoptDiverted(): Promise<void> {
    return this.#enqueue(() => this.routing.adoptDiverted(this.#desiredRoutes()));
  }

  /** Follows the cluster and the clock. It never rejects. */
  async reconcile(anchors: SandboxOwnerService[]): Promise<void> {
    if (!this.isIdle) return;
    const { cache: view } = this.#deps.diversions;
    const isUntidy = (anchor: SandboxOwnerService): boolean =>
      !isLeased(anchor.record) &&
      (!desiredState(anchor) || unwantedParts(anchor, view.services(anchor.namespace)).length > 0);
    const mustTidy =
      (this.teardown?.text !== undefined || anchors.some(isUntidy)) && performance.now() > this.#retryTeardownAt;
    try {
      await this.#enqueue<unknown>(() =>
        mustTidy ? this.#advanceTeardown() : this.routing.reconcile(this.#desiredRoutes(anchors)),
      );
    } catch (error) {
      this.#logOnce(messageOf(error));
    }
  }

  #dropLease(lease: string): Promise<void> {
    return this.#updateRecords((record) => (record.lease?.id === lease ? { ...record, lease: undefined } : record));
  }

  async #advanceTeardown(): Promise<TeardownStatus> {
    const anchors = await this.#records.readFresh(this.name);
    await this.routing.reconcile(this.#desiredRoutes(anchors));
    const free = anchors.filter(({ record }) => !isLeased(record));
    const remainder = await removeUnwantedParts(this.#deps.context.cluster, free);
    for (const text of [...remainder.warnings, ...(remainder.isStuck ? [remainder.text ?? ""] : [])])
      this.#logOnce(text);
    for (const anchor of remainder.text === undefined ? free.filter((each) => !desiredState(each)) : []) {
      await this.#records.remove(anchor);
      this.#deps.context.log(`sandbox ${this.name}: removed from ${anchor.namespace}`);
    }
    this.#retryTeardownAt = remainder.isStuck ? performance.now() + STUCK_RETRY_MS : 0;
    this.teardown = remainder;
    return remainder;
  }

  /** What an earlier apply left must be gone, or a resource that it half made would pass for whole. */
  async #requireNotBusy(anchors: SandboxOwnerService[]): Promise<void> {
    const busy = (text: string): UserError => new UserError(text, { code: "sandbox-busy" });
    const holder = anchors.find(({ record }) => isLeased(record))?.record.lease?.holder;
    if (holder !== undefined) throw busy(`${holder} is applying the sandbox ${this.name}.`);
    if (anchors.length === 0) return;
    const { text, isStuck } = await this.#advanceTeardown();
    if (isStuck) throw this.#stuckError(text ?? "");
    if (text !== undefined || anchors.some((anchor) => !desiredState(anchor))) {
      throw busy(`What is left of an earlier sandbox ${this.name} is still being removed.`);
    }
  }

  #planDraft(
    routingKey: string,
    draft: SandboxDraft,
    by: Laptop,
  ): { applied: AppliedSandbox; wishes: DesiredRoutes[]; warnings: string[] } {
    const laptop = draft.spec.local.length > 0 ? by.identity : undefined;
    const applied = { ...draft, updatedAt: new Date().toISOString(), appliedBy: by.name, laptop };
    const plans = draft.namespaces.map((namespace) => this.#plan(routingKey, applied, namespace));
    const [refusal] = plans.flatMap(({ errors: refusals }) => refusals);
    if (refusal) throw refusal;
    return { applied, wishes: plans, warnings: plans.flatMap(({ warnings }) => warnings) };
  }

  #desiredRoutes(anchors = this.#records.named(this.name)): DesiredRoutes[] {
    return anchors.flatMap((anchor) => {
      const applied = desiredState(anchor);
      return applied ? this.#plan(anchor.record.routingKey, applied, anchor.namespace) : [];
    });
  }

  #plan(routingKey: string, applied: AppliedSandbox, namespace: string): DesiredRoutes & SandboxRoutePlan {
    const { via, force, laptop } = applied;
    const plan = planSandboxRoutes(applied, namespace, this.#deps.diversions.cache.services(namespace));
    return { ...plan, sandbox: { name: this.name, routingKey, laptop }, via: v.is(Via, via) ? via : undefined, force };
  }

  async #updateRecords(change: (record: SandboxRecord) => SandboxRecord): Promise<void> {
    for (const { namespace } of this.#records.named(this.name)) {
      await this.#records.write(namespace, this.name, (record) => {
        if (record) return change(record);
        throw new UserError(`The sandbox ${this.name} was deleted meanwhile.`);
      });
    }
  }

  #newLease(id: string, { name }: Laptop): SandboxRecord["lease"] {
    return { id, holder: name, until: new Date(Date.now() + this.leaseMs).toISOString() };
  }

  #requireLease(lease: string, record: SandboxRecord | undefined): SandboxRecord {
    if (record?.lease?.id === lease && isLeased(record)) return record;
    const why = !record || isBeingDeleted(record) ? "it was deleted" : "this command was out of touch for too long";
    throw new UserError(`The sandbox ${this.name} was not applied: ${why}.`, { hint: "Apply it again." });
  }

  #stuckError(text: string): UserError {
    const hint = `Do that step's work by hand, then run \`devtunnel sandbox delete ${this.name} --force\`.`;
    return new UserError(text, { hint });
  }

  #logOnce(text: string): void {
    if (text !== this.#lastLogged) this.#deps.context.log(`sandbox ${this.name}: ${text}`);
    this.#lastLogged = text;
  }

  #enqueue<T>(work: () => Promise<T>): Promise<T> {
    this.#queuedTasks++;
    return this.#queue(work).finally(() => this.#queuedTasks--);
  }
}
