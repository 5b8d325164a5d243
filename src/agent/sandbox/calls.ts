import { covers, describeScope, type Scope } from "../../shared/protocol/gateway/grant.ts";
import {
  type Draft,
  type RouteGroupReport,
  SANDBOX_API,
  type SandboxReport,
} from "../../shared/protocol/sandbox/calls.ts";
import { expiryOf } from "../../shared/protocol/sandbox/fields.ts";
import { forkName } from "../../shared/protocol/sandbox/names.ts";
import { noSuch } from "../../shared/protocol/sandbox/record.ts";
import type { RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import { workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { MAX_CONTROL_MESSAGE_BYTES } from "../../shared/protocol/tunnel/messages.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import { type Call, type CallContext, dispatch, type Handlers } from "../../shared/util/rpc.ts";
import { eventually } from "../../shared/util/waiting.ts";
import { type Caller, notUnderstood } from "../enclosed-calls.ts";
import { demandGranted } from "../outbound/guard.ts";
import { checkForks, completeShapes } from "./draft-checks.ts";
import { membersOf, whollyWithin } from "./group-keys.ts";
import { latest } from "./lifetime.ts";
import { type Anchor, newRoutingKey, type Records } from "./records.ts";
import { reportSandbox } from "./report.ts";
import { forkAddresses } from "./route-drafts.ts";
import type { Sandbox } from "./sandbox.ts";
import type { Sandboxes } from "./sandboxes.ts";

type Named = Anchor<{ name: string; revision: number; createdAt: string }>;

const PAGE_BYTES = MAX_CONTROL_MESSAGE_BYTES / 2;
/** A command that has seen a fork's pod ready may be ahead of the slice that shows it. */
const SLICE_LAG_MS = 5000;

/** Opens the envelope of the tunnel's call `sandboxes`. */
export async function answerSandboxCall(
  sandboxes: Sandboxes,
  caller: Caller,
  call: Call,
  context: CallContext,
): Promise<unknown> {
  const signal = AbortSignal.any([context.signal, sandboxes.stopped]);
  const { handlers } = new SandboxCalls(sandboxes, caller);
  return dispatch(SANDBOX_API, handlers, call, { ...context, signal }, notUnderstood);
}

/** A grant sees and changes a sandbox only if it covers every namespace that the sandbox uses. */
class SandboxCalls {
  readonly #all: Sandboxes;
  readonly #caller: Caller;

  constructor(sandboxes: Sandboxes, caller: Caller) {
    this.#all = sandboxes;
    this.#caller = caller;
  }

  readonly handlers: Handlers<typeof SANDBOX_API> = {
    begin: async ({ name, lease, draft, forkLabels, after }) => {
      const { host } = this.#all;
      this.#mayChange(name, draft);
      const shapes = await completeShapes(host.setting.cluster, draft);
      const cautions = await checkForks(host, { ...draft, shapes }, forkLabels);
      // Only now: a sandbox with no record is forgotten while it is idle, and two of one name would not take turns.
      const sandbox = this.#all.get(name);
      const { anchors, warnings } = await sandbox.begin(lease, { ...draft, shapes }, after, this.#caller.owner());
      return {
        routingKey: latest(anchors)?.routingKey ?? "",
        agentNamespace: host.setting.pod.namespace,
        anchors: Object.fromEntries(anchors.map(({ namespace, uid }) => [namespace, uid])),
        leaseMs: sandbox.leaseMs,
        shapes,
        warnings: [...cautions, ...warnings],
      };
    },
    renew: async ({ name, lease }) => {
      await this.#mayChange(name).renew(lease, this.#caller.owner());
      return {};
    },
    commit: async ({ name, lease, draft, forksAreReady }) => {
      const sandbox = this.#mayChange(name, draft);
      if (forksAreReady) await eventually(() => this.#seesForks(name, draft), SLICE_LAG_MS);
      const warnings = await sandbox.commit(lease, draft, this.#caller.owner());
      this.#all.shareKeys();
      return { warnings };
    },
    finish: async ({ name, lease, wait }, context) => {
      const sandbox = this.#mayChange(name);
      await sandbox.release(lease);
      return { warnings: wait ? await sandbox.settle(context) : [] };
    },
    delete: async ({ name, force, wait }, context) => {
      this.#find("sandbox", this.#all.records, name);
      const sandbox = this.#mayChange(name);
      await sandbox.end(force, this.#caller.owner());
      return { warnings: wait ? await sandbox.settle(context) : [] };
    },
    get: ({ name }) => this.#report(name),
    stored: ({ name }) => ({
      applied: latest(this.#visible(this.#all.records).filter(({ record }) => record.name === name))?.applied,
    }),
    list: ({ after }) => page(this.#visible(this.#all.records), after, (name) => this.#report(name)),

    applyGroup: async ({ name, namespace, spec }) => {
      const { groups, host } = this.#all;
      const { name: appliedBy } = this.#caller.owner();
      const home = groups.named(name)[0]?.namespace ?? namespace;
      this.#demand(home);
      this.#demandWholeGroup(name);
      const now = new Date().toISOString();
      const first = { version: 1 as const, name, routingKey: newRoutingKey(), createdAt: now };
      await groups.write(home, name, (old) => ({
        ...(old ?? first),
        updatedAt: now,
        appliedBy,
        reach: this.#scope,
        spec,
      }));
      host.setting.log(`${appliedBy}: applied the route group ${name}`);
      return this.#reportGroup(name);
    },
    getGroup: ({ name }) => this.#reportGroup(name),
    listGroups: ({ after }) => page(this.#visible(this.#all.groups), after, (name) => this.#reportGroup(name)),
    deleteGroup: async ({ name }) => {
      const { groups, host } = this.#all;
      const by = this.#caller.owner();
      const anchors = this.#find("route group", groups, name);
      this.#demandWholeGroup(name);
      for (const anchor of anchors) await groups.remove(anchor);
      host.setting.log(`${by.name}: deleted the route group ${name}`);
      this.#all.shareKeys();
      return {};
    },
  };

  #report(name: string): Promise<SandboxReport> {
    const anchors = this.#find("sandbox", this.#all.records, name);
    return reportSandbox(
      this.#all.host,
      this.#all.get(name),
      latest(anchors) ?? anchors[0].record,
      this.#caller.reader,
    );
  }

  async #reportGroup(name: string): Promise<RouteGroupReport> {
    const [{ record }] = this.#find("route group", this.#all.groups, name);
    const sandboxes = [...new Set(membersOf(record, this.#visible(this.#all.records)).map((each) => each.record.name))];
    const expiresAt = expiryOf(record.spec.ttl, record)?.toISOString();
    const message = await this.#groupProblem(record, sandboxes);
    const status = { ready: message === undefined, reason: message ? "NotReady" : "Ready", message: message ?? "" };
    return { ...record, expiresAt, endpoints: record.spec.endpoints, status, sandboxes };
  }

  async #groupProblem({ routingKey }: RouteGroupRecord, members: string[]): Promise<string | undefined> {
    const clash = this.#all.shareKeys().clashes.get(routingKey);
    if (members.length === 0) return "It selects no sandbox yet.";
    const [winner = "", loser = ""] = [clash?.winner.spec.sandbox, clash?.loser.spec.sandbox];
    if (clash && members.includes(winner) && members.includes(loser)) {
      return `${winner} and ${loser} both take ${clash.winner.spec.service}; ${winner}, the older, answers.`;
    }
    const waiting = (await Promise.all(members.map((name) => this.#report(name)))).find(({ status }) => !status.ready);
    return waiting && `${waiting.name}: ${waiting.status.message}`;
  }

  #seesForks(sandbox: string, { spec }: Draft): boolean {
    const { view } = this.#all.host.diversions;
    return workloadsOf(spec).every(
      ({ type, name, of }) => type !== "fork" || forkAddresses(view, of.namespace, forkName(sandbox, name)).length > 0,
    );
  }

  #mayChange(name: string, draft?: Draft): Sandbox {
    this.#caller.owner();
    const used = draft ? workloadsOf(draft.spec).map(({ of }) => of.namespace) : [];
    const made = draft?.resources.map(({ namespace }) => namespace) ?? [];
    this.#demandCovered(`The sandbox ${name}`, this.#all.records.named(name));
    for (const namespace of [...used, ...made, ...(draft?.namespaces ?? [])]) this.#demand(namespace);
    return this.#all.get(name);
  }

  /** Changing a group changes the routes of all that it selects. */
  #demandWholeGroup(name: string): void {
    const members = this.#all.groups.named(name).flatMap(({ record }) => membersOf(record, this.#all.records.all()));
    this.#demandCovered(`The route group ${name}`, members);
  }

  /** It does not tell a token which other namespaces there are. */
  #demandCovered(what: string, anchors: Named[]): void {
    if (anchors.every(({ namespace }) => covers(this.#scope, namespace))) return;
    throw new UserError(`${what} reaches beyond ${describeScope(this.#scope, "namespace")}, which your token is for.`, {
      hint: "Choose another name, or ask whoever applied it.",
      code: "forbidden",
    });
  }

  get #scope(): Scope {
    return this.#caller.grant?.namespaces ?? "all";
  }

  #demand(namespace: string): void {
    demandGranted(this.#caller.grant, namespace);
    this.#all.host.diversions.demandScope(namespace);
  }

  #visible<T extends Named["record"]>(records: Records<T>): Anchor<T>[] {
    return whollyWithin(this.#scope, records.all());
  }

  #find<T extends Named["record"]>(
    noun: "sandbox" | "route group",
    records: Records<T>,
    name: string,
  ): [Anchor<T>, ...Anchor<T>[]] {
    const visible = this.#visible(records);
    const [first, ...others] = visible.filter(({ record }) => record.name === name);
    if (first) return [first, ...others];
    throw noSuch(
      noun,
      name,
      visible.map(({ record }) => record.name),
    );
  }
}

/** The reports after a name, as many as fit in a message. One that goes while the page is made is left out. */
async function page<T>(anchors: Named[], after: string, report: (name: string) => Promise<T>): Promise<T[]> {
  const names = [...new Set(anchors.map(({ record }) => record.name))].filter((name) => name > after).sort();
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
