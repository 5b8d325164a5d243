import * as v from "valibot";
import type { SandboxDraft } from "../../shared/protocol/sandbox/calls.ts";
import type { AppliedSandbox, SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import { Via } from "../../shared/protocol/tunnel/messages.ts";
import { pause } from "../../shared/util/async.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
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
 * The life cycle of one sandbox in the agent. An apply has four steps: `begin` takes a lease, the CLI creates the forks
 * and resources, `commit` stores the new state, and `release` gives up the lease.
 *
 * Whenever nobody holds the lease, the agent removes everything that the last commit does not name. That one rule
 * undoes an apply that failed or was killed, drops what a new spec leaves out, and deletes the sandbox.
 */
export class Sandbox {
  readonly name: string;
  readonly routing: SandboxRouting;
  /** The result of the last attempt to remove the sandbox's unwanted parts. */
  teardown: TeardownStatus | undefined;
  readonly #deps: SandboxDependencies;
  readonly #records: RecordStore<SandboxRecord>;
  readonly #queue = queue();
  #queuedTasks = 0;
  #waitingCallers = 0;
  #retryTeardownAt = 0;
  #lastLogged = "";

  constructor(deps: SandboxDependencies, records: RecordStore<SandboxRecord>, name: string) {
    this.name = name;
    this.#deps = deps;
    this.#records = records;
    this.routing = new SandboxRouting(deps, name);
  }

  get leaseMs(): number {
    return this.#deps.context.timing.graceMs * 2;
  }

  get isIdle(): boolean {
    return this.#queuedTasks === 0 && this.#waitingCallers === 0;
  }

  /**
   * Takes the lease, and resolves to the owner Services and to warnings. It writes no record unless the draft's routes
   * pass their checks. `after` is the `updatedAt` of the commit that the draft was planned from.
   */
  begin(
    lease: string,
    draft: SandboxDraft,
    after: string | undefined,
    by: Laptop,
  ): Promise<{ owners: SandboxOwnerService[]; warnings: string[] }> {
    return this.#enqueue(async () => {
      const old = await this.#records.readFresh(this.name);
      if (!old.some(({ record }) => record.lease?.id === lease)) await this.#requireNotBusy(old);
      serializeRecord(draft);
      const { routingKey = newRoutingKey(), createdAt = new Date().toISOString(), applied } = latestRecord(old) ?? {};
      if (applied?.updatedAt !== after)
        throw new UserError(`The sandbox ${this.name} has just changed.`, { code: "sandbox-busy" });
      const { desired, warnings } = this.#planDraft(routingKey, draft, by);
      await this.routing.check(desired);
      const first = { version: 1 as const, name: this.name, routingKey, createdAt };
      const owners: SandboxOwnerService[] = [];
      for (const namespace of new Set([...old.map((each) => each.namespace), ...draft.namespaces])) {
        const leased = (record: SandboxRecord | undefined): Omit<SandboxRecord, "revision"> => ({
          ...(record ?? first),
          lease: this.#newLease(lease, by),
        });
        try {
          owners.push(await this.#records.write(namespace, this.name, leased));
        } catch (error) {
          await this.#dropLease(lease).catch(ignoreError("releasing the lease of a failed apply"));
          throw error;
        }
      }
      return { owners, warnings };
    });
  }

  /**
   * Extends the lease, which lets one `sandbox apply` at a time change this sandbox. It does not wait for the sandbox's
   * other operations, because the lease could then expire behind a slow commit.
   */
  async renew(lease: string, by: Laptop): Promise<void> {
    await this.#updateRecords((record) => ({ ...this.#requireLease(lease, record), lease: this.#newLease(lease, by) }));
  }

  /** Adds the draft's routes, and stores the draft as the applied state once they work. Resolves to warnings. */
  commit(lease: string, draft: SandboxDraft, by: Laptop): Promise<string[]> {
    return this.#enqueue(async () => {
      const { routingKey } = this.#requireLease(lease, latestRecord(await this.#records.readFresh(this.name)));
      const { desired, applied } = this.#planDraft(routingKey, draft, by);
      try {
        const warnings = await this.routing.establish(desired);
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

  /** Marks the sandbox for teardown. An apply that is in progress loses its lease. */
  async markDeleted(force: boolean, by: Laptop): Promise<void> {
    await this.#enqueue(() => this.#updateRecords((record) => ({ ...record, lease: undefined, ending: { force } })));
    this.#deps.context.log(`${by.name}: deleted the sandbox ${this.name}`);
  }

  /**
   * Drives the teardown, and resolves to warnings once every unwanted part is gone. If the caller disconnects first,
   * `reconcile` finishes the work.
   */
  async waitForTeardown({ signal, progress }: CallContext): Promise<string[]> {
    const warnings: string[] = [];
    this.#waitingCallers++;
    try {
      for (; !signal.aborted; await pause(TEARDOWN_POLL_MS, signal)) {
        const teardown = await this.#enqueue(() => this.#advanceTeardown());
        warnings.push(...teardown.warnings);
        if (teardown.text === undefined) break;
        if (teardown.isStuck) throw this.#stuckError(teardown.text);
        progress(teardown.text);
      }
      return warnings;
    } finally {
      this.#waitingCallers--;
    }
  }

  adoptDiverted(): Promise<void> {
    return this.#enqueue(() => this.routing.adoptDiverted(this.#desiredRoutes()));
  }

  /** Brings the routes up to date and advances any teardown, unless the sandbox is busy. It never rejects. */
  async reconcile(owners: SandboxOwnerService[]): Promise<void> {
    if (!this.isIdle) return;
    const { cache } = this.#deps.diversions;
    const hasUnwantedParts = (owner: SandboxOwnerService): boolean =>
      !isLeased(owner.record) &&
      (!desiredState(owner) || unwantedParts(owner, cache.services(owner.namespace)).length > 0);
    const needsTeardown =
      (this.teardown?.text !== undefined || owners.some(hasUnwantedParts)) && performance.now() > this.#retryTeardownAt;
    try {
      await this.#enqueue<unknown>(() =>
        needsTeardown ? this.#advanceTeardown() : this.routing.reconcile(this.#desiredRoutes(owners)),
      );
    } catch (error) {
      this.#logOnce(messageOf(error));
    }
  }

  #dropLease(lease: string): Promise<void> {
    return this.#updateRecords((record) => (record.lease?.id === lease ? { ...record, lease: undefined } : record));
  }

  async #advanceTeardown(): Promise<TeardownStatus> {
    const owners = await this.#records.readFresh(this.name);
    await this.routing.reconcile(this.#desiredRoutes(owners));
    const unleased = owners.filter(({ record }) => !isLeased(record));
    const teardown = await removeUnwantedParts(this.#deps.context.cluster, unleased);
    for (const text of [...teardown.warnings, ...(teardown.isStuck ? [teardown.text ?? ""] : [])]) this.#logOnce(text);
    for (const owner of teardown.text === undefined ? unleased.filter((each) => !desiredState(each)) : []) {
      await this.#records.remove(owner);
      this.#deps.context.log(`sandbox ${this.name}: removed from ${owner.namespace}`);
    }
    this.#retryTeardownAt = teardown.isStuck ? performance.now() + STUCK_RETRY_MS : 0;
    this.teardown = teardown;
    return teardown;
  }

  /**
   * Throws unless a new apply may begin. The leftovers of an earlier apply must be gone first, or a half-created
   * resource would be mistaken for a complete one.
   */
  async #requireNotBusy(owners: SandboxOwnerService[]): Promise<void> {
    const busy = (text: string): UserError => new UserError(text, { code: "sandbox-busy" });
    const holder = owners.find(({ record }) => isLeased(record))?.record.lease?.holder;
    if (holder !== undefined) throw busy(`${holder} is applying the sandbox ${this.name}.`);
    if (owners.length === 0) return;
    const { text, isStuck } = await this.#advanceTeardown();
    if (isStuck) throw this.#stuckError(text ?? "");
    if (text !== undefined || owners.some((owner) => !desiredState(owner))) {
      throw busy(`What is left of an earlier sandbox ${this.name} is still being removed.`);
    }
  }

  #planDraft(
    routingKey: string,
    draft: SandboxDraft,
    by: Laptop,
  ): { applied: AppliedSandbox; desired: DesiredRoutes[]; warnings: string[] } {
    const laptop = draft.spec.local.length > 0 ? by.identity : undefined;
    const applied = { ...draft, updatedAt: new Date().toISOString(), appliedBy: by.name, laptop };
    const plans = draft.namespaces.map((namespace) => this.#plan(routingKey, applied, namespace));
    const [error] = plans.flatMap(({ errors }) => errors);
    if (error) throw error;
    return { applied, desired: plans, warnings: plans.flatMap(({ warnings }) => warnings) };
  }

  #desiredRoutes(owners = this.#records.named(this.name)): DesiredRoutes[] {
    return owners.flatMap((owner) => {
      const applied = desiredState(owner);
      return applied ? this.#plan(owner.record.routingKey, applied, owner.namespace) : [];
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

  /** Runs `work` after the sandbox's earlier tasks have finished. */
  #enqueue<T>(work: () => Promise<T>): Promise<T> {
    this.#queuedTasks++;
    return this.#queue(work).finally(() => this.#queuedTasks--);
  }
}
