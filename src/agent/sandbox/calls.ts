// Handles the calls of SANDBOX_API, which the `sandbox` and `routegroup` commands make.
import { describeScope, type Scope, scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import {
  type RouteGroupReport,
  SANDBOX_API,
  type SandboxDraft,
  type SandboxReport,
} from "../../shared/protocol/sandbox/calls.ts";
import { expiryOf } from "../../shared/protocol/sandbox/fields.ts";
import { forkObjectName } from "../../shared/protocol/sandbox/names.ts";
import { notFoundError } from "../../shared/protocol/sandbox/record.ts";
import type { RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import { workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { MAX_CONTROL_MESSAGE_BYTES } from "../../shared/protocol/tunnel/messages.ts";
import { eventually } from "../../shared/util/async.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import { type Call, type CallContext, dispatch, type Handlers } from "../../shared/util/rpc.ts";
import { requireGrantedNamespace } from "../grant-guard.ts";
import { type TunnelCaller, unsupportedCallError } from "../laptop.ts";
import { checkForks, completeShapes } from "./draft-checks.ts";
import { latestRecord, newRoutingKey, type OwnerService, type RecordStore } from "./records.ts";
import { reportSandbox } from "./report.ts";
import { entirelyInScope, membersOf } from "./route-groups.ts";
import { forkAddresses } from "./routing.ts";
import type { Sandbox } from "./sandbox.ts";
import type { Sandboxes } from "./sandboxes.ts";

type AnyOwnerService = OwnerService<{ name: string; revision: number; createdAt: string }>;

const PAGE_BYTES = MAX_CONTROL_MESSAGE_BYTES / 2;
/** How long a commit waits for the forks' EndpointSlices, which can lag behind the ready pod that the CLI has seen. */
const SLICE_LAG_MS = 5000;

/** Unwraps the tunnel's `sandboxes` call, and dispatches the SANDBOX_API call inside it. */
export async function handleSandboxCall(
  sandboxes: Sandboxes,
  caller: TunnelCaller,
  call: Call,
  context: CallContext,
): Promise<unknown> {
  const signal = AbortSignal.any([context.signal, sandboxes.stopped]);
  const { handlers } = new SandboxCallHandlers(sandboxes, caller);
  return dispatch(SANDBOX_API, handlers, call, { ...context, signal }, unsupportedCallError);
}

/**
 * The handlers for one caller. A caller with a token can see or change a sandbox only if the token's grant covers every
 * namespace that the sandbox uses.
 */
class SandboxCallHandlers {
  readonly #sandboxes: Sandboxes;
  readonly #caller: TunnelCaller;

  constructor(sandboxes: Sandboxes, caller: TunnelCaller) {
    this.#sandboxes = sandboxes;
    this.#caller = caller;
  }

  readonly handlers: Handlers<typeof SANDBOX_API> = {
    begin: async ({ name, lease, draft, forkLabels, after }) => {
      const { deps } = this.#sandboxes;
      this.#authorizeChange(name, draft);
      const shapes = await completeShapes(deps.context.cluster, draft);
      const forkWarnings = await checkForks(deps, { ...draft, shapes }, forkLabels);
      // Get the Sandbox only after the slow checks above. An idle Sandbox without a record is dropped, so two applies
      // could otherwise hold different objects for one name, and would not be queued behind each other.
      const sandbox = this.#sandboxes.get(name);
      const { owners, warnings } = await sandbox.begin(
        lease,
        { ...draft, shapes },
        after,
        this.#caller.requireLaptop(),
      );
      return {
        routingKey: latestRecord(owners)?.routingKey ?? "",
        agentNamespace: deps.context.pod.namespace,
        anchors: Object.fromEntries(owners.map(({ namespace, uid }) => [namespace, uid])),
        leaseMs: sandbox.leaseMs,
        shapes,
        warnings: [...forkWarnings, ...warnings],
      };
    },
    renew: async ({ name, lease }) => {
      await this.#authorizeChange(name).renew(lease, this.#caller.requireLaptop());
      return {};
    },
    commit: async ({ name, lease, draft, forksAreReady }) => {
      const sandbox = this.#authorizeChange(name, draft);
      if (forksAreReady) await eventually(() => this.#forksHaveEndpoints(name, draft), SLICE_LAG_MS);
      const warnings = await sandbox.commit(lease, draft, this.#caller.requireLaptop());
      this.#sandboxes.updateGroupKeys();
      return { warnings };
    },
    finish: async ({ name, lease, wait }, context) => {
      const sandbox = this.#authorizeChange(name);
      await sandbox.release(lease);
      return { warnings: wait ? await sandbox.waitForTeardown(context) : [] };
    },
    delete: async ({ name, force, wait }, context) => {
      this.#find("sandbox", this.#sandboxes.records, name);
      const sandbox = this.#authorizeChange(name);
      await sandbox.markDeleted(force, this.#caller.requireLaptop());
      return { warnings: wait ? await sandbox.waitForTeardown(context) : [] };
    },
    get: ({ name }) => this.#report(name),
    stored: ({ name }) => ({
      applied: latestRecord(this.#visible(this.#sandboxes.records).filter(({ record }) => record.name === name))
        ?.applied,
    }),
    list: ({ after }) => pageOfReports(this.#visible(this.#sandboxes.records), after, (name) => this.#report(name)),

    applyGroup: async ({ name, namespace, spec }) => {
      const { groups, deps } = this.#sandboxes;
      const { name: appliedBy } = this.#caller.requireLaptop();
      const home = groups.named(name)[0]?.namespace ?? namespace;
      this.#requireNamespace(home);
      this.#requireGroupMembersInScope(name);
      const now = new Date().toISOString();
      const first = { version: 1 as const, name, routingKey: newRoutingKey(), createdAt: now };
      await groups.write(home, name, (old) => ({
        ...(old ?? first),
        updatedAt: now,
        appliedBy,
        reach: this.#scope,
        spec,
      }));
      deps.context.log(`${appliedBy}: applied the route group ${name}`);
      return this.#reportGroup(name);
    },
    getGroup: ({ name }) => this.#reportGroup(name),
    listGroups: ({ after }) =>
      pageOfReports(this.#visible(this.#sandboxes.groups), after, (name) => this.#reportGroup(name)),
    deleteGroup: async ({ name }) => {
      const { groups, deps } = this.#sandboxes;
      const laptop = this.#caller.requireLaptop();
      const owners = this.#find("route group", groups, name);
      this.#requireGroupMembersInScope(name);
      for (const owner of owners) await groups.remove(owner);
      deps.context.log(`${laptop.name}: deleted the route group ${name}`);
      this.#sandboxes.updateGroupKeys();
      return {};
    },
  };

  #report(name: string): Promise<SandboxReport> {
    const owners = this.#find("sandbox", this.#sandboxes.records, name);
    return reportSandbox(
      this.#sandboxes.deps,
      this.#sandboxes.get(name),
      latestRecord(owners) ?? owners[0].record,
      this.#caller.laptop,
    );
  }

  async #reportGroup(name: string): Promise<RouteGroupReport> {
    const [{ record }] = this.#find("route group", this.#sandboxes.groups, name);
    const sandboxes = [
      ...new Set(membersOf(record, this.#visible(this.#sandboxes.records)).map((each) => each.record.name)),
    ];
    const expiresAt = expiryOf(record.spec.ttl, record)?.toISOString();
    const message = await this.#groupProblem(record, sandboxes);
    const status = { ready: message === undefined, reason: message ? "NotReady" : "Ready", message: message ?? "" };
    return { ...record, expiresAt, endpoints: record.spec.endpoints, status, sandboxes };
  }

  /** Explains why a route group is not ready. Returns undefined if it is ready. */
  async #groupProblem({ routingKey }: RouteGroupRecord, members: string[]): Promise<string | undefined> {
    const clash = this.#sandboxes.updateGroupKeys().clashes.get(routingKey);
    if (members.length === 0) return "It selects no sandbox yet.";
    const [winner = "", loser = ""] = [clash?.winner.spec.sandbox, clash?.loser.spec.sandbox];
    if (clash && members.includes(winner) && members.includes(loser)) {
      return `${winner} and ${loser} both take ${clash.winner.spec.service}; ${winner}, the older, gets the requests.`;
    }
    const waiting = (await Promise.all(members.map((name) => this.#report(name)))).find(({ status }) => !status.ready);
    return waiting && `${waiting.name}: ${waiting.status.message}`;
  }

  #forksHaveEndpoints(sandbox: string, { spec }: SandboxDraft): boolean {
    const { cache } = this.#sandboxes.deps.diversions;
    return workloadsOf(spec).every(
      ({ type, name, of }) =>
        type !== "fork" || forkAddresses(cache, of.namespace, forkObjectName(sandbox, name)).length > 0,
    );
  }

  /** Returns the sandbox, or throws unless the caller may change all the namespaces that it and the draft use. */
  #authorizeChange(name: string, draft?: SandboxDraft): Sandbox {
    this.#caller.requireLaptop();
    const used = draft ? workloadsOf(draft.spec).map(({ of }) => of.namespace) : [];
    const created = draft?.resources.map(({ namespace }) => namespace) ?? [];
    this.#requireInScope(`The sandbox ${name}`, this.#sandboxes.records.named(name));
    for (const namespace of [...used, ...created, ...(draft?.namespaces ?? [])]) this.#requireNamespace(namespace);
    return this.#sandboxes.get(name);
  }

  /** Changing a route group changes the routes of every sandbox it selects, so the caller needs access to them all. */
  #requireGroupMembersInScope(name: string): void {
    const members = this.#sandboxes.groups
      .named(name)
      .flatMap(({ record }) => membersOf(record, this.#sandboxes.records.all()));
    this.#requireInScope(`The route group ${name}`, members);
  }

  /** Throws if a record lies outside the caller's namespaces. The error does not reveal the other namespaces' names. */
  #requireInScope(what: string, owners: AnyOwnerService[]): void {
    if (owners.every(({ namespace }) => scopeIncludes(this.#scope, namespace))) return;
    throw new UserError(`${what} reaches beyond ${describeScope(this.#scope, "namespace")}, which your token is for.`, {
      hint: "Choose another name, or ask whoever applied it.",
      code: "forbidden",
    });
  }

  get #scope(): Scope {
    return this.#caller.grant?.namespaces ?? "all";
  }

  #requireNamespace(namespace: string): void {
    requireGrantedNamespace(this.#caller.grant, namespace);
    this.#sandboxes.deps.diversions.requireInScope(namespace);
  }

  #visible<T extends AnyOwnerService["record"]>(records: RecordStore<T>): OwnerService<T>[] {
    return entirelyInScope(this.#scope, records.all());
  }

  #find<T extends AnyOwnerService["record"]>(
    noun: "sandbox" | "route group",
    records: RecordStore<T>,
    name: string,
  ): [OwnerService<T>, ...OwnerService<T>[]] {
    const visible = this.#visible(records);
    const [first, ...others] = visible.filter(({ record }) => record.name === name);
    if (first) return [first, ...others];
    throw notFoundError(
      noun,
      name,
      visible.map(({ record }) => record.name),
    );
  }
}

/**
 * Returns the reports whose names sort after `after`, as many as fit in one message. A sandbox or route group that is
 * deleted while the page is being built is left out.
 */
async function pageOfReports<T>(
  owners: AnyOwnerService[],
  after: string,
  report: (name: string) => Promise<T>,
): Promise<T[]> {
  const names = [...new Set(owners.map(({ record }) => record.name))].filter((name) => name > after).sort();
  const reports: T[] = [];
  let bytes = 0;
  for (const name of names) {
    if (bytes > PAGE_BYTES) break;
    try {
      reports.push(await report(name));
      bytes += Buffer.byteLength(JSON.stringify(reports.at(-1)));
    } catch (error) {
      if (codeOf(error) !== "not-found") throw error;
    }
  }
  return reports;
}
