import { randomInt } from "node:crypto";
import type * as v from "valibot";
import { OWNING_AGENT_LABEL, ROLE_LABEL } from "../../shared/kube/agent-constants.ts";
import { SERVICES, type Service } from "../../shared/kube/objects.ts";
import { expiryOf } from "../../shared/protocol/sandbox/fields.ts";
import { recordObjectName, SANDBOX_LABEL } from "../../shared/protocol/sandbox/names.ts";
import {
  type AppliedSandbox,
  parseRecord,
  RECORD_ANNOTATION,
  type SandboxRecord,
} from "../../shared/protocol/sandbox/record.ts";
import type { RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import { retryOnConflict } from "../../shared/resources/intercept/writes.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";

export interface OwnerService<T> {
  namespace: string;
  uid: string;
  record: T;
}

type Role = "sandbox" | "routegroup" | "preview";

interface StoredRecord {
  name: string;
  revision: number;
  createdAt: string;
}

const MAX_RECORDS = 500;
/** Half of what Kubernetes allows in an object's annotations. */
const MAX_RECORD_BYTES = 128 << 10;
/** How long our own write stands in for a watch that has not shown it. */
const OWN_WRITE_MS = 60_000;
const KEY_ALPHABET = "bcdfghjkmnpqrstvwxz23456789";

export function newRoutingKey(): string {
  return Array.from({ length: 12 }, () => KEY_ALPHABET[randomInt(KEY_ALPHABET.length)]).join("");
}

/** This agent's stored sandboxes, groups or links. Reads come from the watch, but never lag behind our own writes. */
export class RecordStore<T extends StoredRecord> {
  readonly #context: AgentContext;
  readonly #cache: ClusterCache;
  readonly #role: Role;
  readonly #schema: v.GenericSchema<unknown, T>;
  readonly #parsed = new WeakMap<Service, OwnerService<T> | undefined>();
  /** By uid. Without an anchor, it was deleted. */
  readonly #written = new Map<string, { anchor: OwnerService<T> | undefined; until: number }>();

  constructor(setting: AgentContext, view: ClusterCache, role: Role, schema: v.GenericSchema<unknown, T>) {
    this.#context = setting;
    this.#cache = view;
    this.#role = role;
    this.#schema = schema;
  }

  /** Oldest first. */
  all(): OwnerService<T>[] {
    const watched = this.#cache.allServices().flatMap((service) => this.#read(service) ?? []);
    const anchors = new Map(watched.map((anchor) => [anchor.uid, anchor]));
    for (const [uid, { anchor, until }] of this.#written) {
      const isShown = anchor && (anchors.get(uid)?.record.revision ?? -1) >= anchor.record.revision;
      if (isShown || until < performance.now()) this.#written.delete(uid);
      else if (anchor) anchors.set(uid, anchor);
      else anchors.delete(uid);
    }
    const age = ({ record }: OwnerService<T>): string => `${record.createdAt} ${record.name}`;
    return [...anchors.values()].sort((a, b) => (age(a) < age(b) ? -1 : 1));
  }

  named(name: string): OwnerService<T>[] {
    return this.all().filter(({ record }) => record.name === name);
  }

  /** As the API server has them now, for a decision that cannot be taken back. */
  async readFresh(name: string): Promise<OwnerService<T>[]> {
    const reads = this.named(name).map(async ({ namespace, uid }) => {
      const service = await this.#context.cluster.get(SERVICES, namespace, recordObjectName(this.#role, name));
      if (service?.metadata.uid !== uid) this.#remember(uid, undefined);
      return (service && this.#read(service)) ?? [];
    });
    return (await Promise.all(reads)).flat();
  }

  /** Stores what `change` makes of the present record. It may be called more than once. */
  write(
    namespace: string,
    name: string,
    change: (old: T | undefined) => Omit<T, "revision">,
  ): Promise<OwnerService<T>> {
    const { cluster, pod } = this.#context;
    const object = recordObjectName(this.#role, name);
    return retryOnConflict(async () => {
      const old = await cluster.get(SERVICES, namespace, object);
      if (old && !this.#isOurs(old)) throw nameTakenError(old);
      if (!old && this.all().length >= MAX_RECORDS) {
        throw new UserError(`An agent keeps at most ${MAX_RECORDS} records of sandboxes, and as many route groups.`);
      }
      const before = old && parseRecord(this.#schema, old);
      const annotations = {
        [RECORD_ANNOTATION]: serializeRecord({ ...change(before), revision: (before?.revision ?? 0) + 1 }),
      };
      const labels = {
        [ROLE_LABEL]: this.#role,
        [OWNING_AGENT_LABEL]: pod.namespace,
        ...(this.#role === "sandbox" && { [SANDBOX_LABEL]: name }),
      };
      const service = old
        ? await cluster.patch(SERVICES, namespace, object, {
            metadata: { resourceVersion: old.metadata.resourceVersion, annotations },
          })
        : await cluster.create(SERVICES, namespace, {
            metadata: { name: object, labels, annotations },
            spec: { clusterIP: "None" },
          });
      const anchor = { namespace, uid: service.metadata.uid, record: parseRecord(this.#schema, service) };
      this.#remember(anchor.uid, anchor);
      return anchor;
    });
  }

  async remove({ namespace, uid, record }: OwnerService<T>): Promise<void> {
    await this.#context.cluster.delete(SERVICES, namespace, recordObjectName(this.#role, record.name));
    this.#remember(uid, undefined);
  }

  #remember(uid: string, anchor: OwnerService<T> | undefined): void {
    this.#written.set(uid, { anchor, until: performance.now() + OWN_WRITE_MS });
  }

  #isOurs({ metadata: { labels } }: Service): boolean {
    return labels[ROLE_LABEL] === this.#role && labels[OWNING_AGENT_LABEL] === this.#context.pod.namespace;
  }

  /** A record that cannot be read is left alone, and so is a copy of one under another name. */
  #read(service: Service): OwnerService<T> | undefined {
    if (!this.#isOurs(service)) return undefined;
    if (!this.#parsed.has(service)) {
      const { name, namespace, uid } = service.metadata;
      this.#parsed.set(service, undefined);
      try {
        const record = parseRecord(this.#schema, service);
        if (name === recordObjectName(this.#role, record.name)) this.#parsed.set(service, { namespace, uid, record });
      } catch (error) {
        this.#context.log(messageOf(error));
      }
    }
    return this.#parsed.get(service);
  }
}

/** The record as text. Throws if it is too large to store. */
export function serializeRecord(record: object): string {
  const text = JSON.stringify(record);
  if (Buffer.byteLength(text) <= MAX_RECORD_BYTES) return text;
  throw new UserError(`The spec is larger than the limit of ${MAX_RECORD_BYTES >> 10} KiB.`, {
    hint: "Keep large values in a ConfigMap, and refer to them with valueFrom.",
  });
}

function nameTakenError({ metadata: { name, namespace, labels } }: Service): UserError {
  const keeper = labels[OWNING_AGENT_LABEL];
  return new UserError(
    `The Service ${name}.${namespace} belongs to ${keeper ? `the agent in ${keeper}` : "someone else"}.`,
    {
      hint: keeper
        ? `Use that agent (agent.namespace: ${keeper} in your profile), or another name.`
        : "Choose another name.",
    },
  );
}

export type SandboxOwnerService = OwnerService<SandboxRecord>;

export function isLeased({ lease }: SandboxRecord): boolean {
  return lease !== undefined && Date.parse(lease.until) > Date.now();
}

export function sandboxExpiry({ applied, createdAt }: SandboxRecord): Date | undefined {
  return applied && expiryOf(applied.spec.ttl, { createdAt, updatedAt: applied.updatedAt });
}

/** It was deleted, or its time is up. An apply that is under way may still give it more. */
export function isBeingDeleted(record: SandboxRecord): boolean {
  return (
    record.ending !== undefined || (!isLeased(record) && (sandboxExpiry(record)?.getTime() ?? Infinity) <= Date.now())
  );
}

/** What the anchor's namespace should have of the sandbox, if anything. */
export function desiredState({ namespace, record }: SandboxOwnerService): AppliedSandbox | undefined {
  return !isBeingDeleted(record) && record.applied?.namespaces.includes(namespace) ? record.applied : undefined;
}

/** Of one sandbox's anchors, the record that was applied last. */
export function latestRecord(anchors: SandboxOwnerService[]): SandboxRecord | undefined {
  const appliedAt = ({ record }: SandboxOwnerService): string => record.applied?.updatedAt ?? "";
  return anchors.toSorted((a, b) => appliedAt(a).localeCompare(appliedAt(b))).at(-1)?.record;
}

export function hasGroupExpired(group: RouteGroupRecord): boolean {
  return (expiryOf(group.spec.ttl, group)?.getTime() ?? Infinity) <= Date.now();
}
