// Stores sandboxes, route groups and preview links as JSON records in the annotations of Services. The format, and the
// reason for using Services, are in shared/protocol/sandbox/record.ts.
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

/** A Service that holds a record. That of a sandbox also owns the sandbox's other objects in its namespace. */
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
/** This is half of what Kubernetes allows for all the annotations of one object. */
const MAX_RECORD_BYTES = 128 << 10;
/** How long the store trusts its own write over the cache, while it waits for the watch to deliver that write. */
const OWN_WRITE_MS = 60_000;
/** The characters of a routing key. There are no vowels, so a key spells no word. */
const KEY_ALPHABET = "bcdfghjkmnpqrstvwxz23456789";

export function newRoutingKey(): string {
  return Array.from({ length: 12 }, () => KEY_ALPHABET[randomInt(KEY_ALPHABET.length)]).join("");
}

/**
 * This agent's records of one kind. Reads come from the cluster cache, with the store's own recent writes laid over it,
 * so a read never returns something older than the last write.
 */
export class RecordStore<T extends StoredRecord> {
  readonly #context: AgentContext;
  readonly #cache: ClusterCache;
  readonly #role: Role;
  readonly #schema: v.GenericSchema<unknown, T>;
  readonly #parsed = new WeakMap<Service, OwnerService<T> | undefined>();
  /** The recent writes, by the Service's uid. An entry without `owner` stands for a deletion. */
  readonly #written = new Map<string, { owner: OwnerService<T> | undefined; until: number }>();

  constructor(context: AgentContext, cache: ClusterCache, role: Role, schema: v.GenericSchema<unknown, T>) {
    this.#context = context;
    this.#cache = cache;
    this.#role = role;
    this.#schema = schema;
  }

  /** Returns every record, oldest first. */
  all(): OwnerService<T>[] {
    const watched = this.#cache.allServices().flatMap((service) => this.#read(service) ?? []);
    const owners = new Map(watched.map((owner) => [owner.uid, owner]));
    for (const [uid, { owner, until }] of this.#written) {
      const isInCache = owner && (owners.get(uid)?.record.revision ?? -1) >= owner.record.revision;
      if (isInCache || until < performance.now()) this.#written.delete(uid);
      else if (owner) owners.set(uid, owner);
      else owners.delete(uid);
    }
    const age = ({ record }: OwnerService<T>): string => `${record.createdAt} ${record.name}`;
    return [...owners.values()].sort((a, b) => (age(a) < age(b) ? -1 : 1));
  }

  /** Returns the records with this name, one for each namespace that has one. */
  named(name: string): OwnerService<T>[] {
    return this.all().filter(({ record }) => record.name === name);
  }

  /** Reads the records with this name from the API server, bypassing the cache. Use it before an irreversible step. */
  async readFresh(name: string): Promise<OwnerService<T>[]> {
    const reads = this.named(name).map(async ({ namespace, uid }) => {
      const service = await this.#context.cluster.get(SERVICES, namespace, recordObjectName(this.#role, name));
      if (service?.metadata.uid !== uid) this.#remember(uid, undefined);
      return (service && this.#read(service)) ?? [];
    });
    return (await Promise.all(reads)).flat();
  }

  /** Creates or updates a record. `change` gets the current record, and is called again if the write conflicts. */
  write(
    namespace: string,
    name: string,
    change: (old: T | undefined) => Omit<T, "revision">,
  ): Promise<OwnerService<T>> {
    const { cluster, pod } = this.#context;
    const objectName = recordObjectName(this.#role, name);
    return retryOnConflict(async () => {
      const old = await cluster.get(SERVICES, namespace, objectName);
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
        ? await cluster.patch(SERVICES, namespace, objectName, {
            metadata: { resourceVersion: old.metadata.resourceVersion, annotations },
          })
        : await cluster.create(SERVICES, namespace, {
            metadata: { name: objectName, labels, annotations },
            spec: { clusterIP: "None" },
          });
      const owner = { namespace, uid: service.metadata.uid, record: parseRecord(this.#schema, service) };
      this.#remember(owner.uid, owner);
      return owner;
    });
  }

  async remove({ namespace, uid, record }: OwnerService<T>): Promise<void> {
    await this.#context.cluster.delete(SERVICES, namespace, recordObjectName(this.#role, record.name));
    this.#remember(uid, undefined);
  }

  #remember(uid: string, owner: OwnerService<T> | undefined): void {
    this.#written.set(uid, { owner, until: performance.now() + OWN_WRITE_MS });
  }

  #isOurs({ metadata: { labels } }: Service): boolean {
    return labels[ROLE_LABEL] === this.#role && labels[OWNING_AGENT_LABEL] === this.#context.pod.namespace;
  }

  /**
   * Parses a Service's record, once. A Service is ignored if its record cannot be parsed, or if its name does not fit
   * the record, which means that someone copied it.
   */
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

/** Returns the record as JSON. Throws if it is too large to store. */
export function serializeRecord(record: object): string {
  const text = JSON.stringify(record);
  if (Buffer.byteLength(text) <= MAX_RECORD_BYTES) return text;
  throw new UserError(`The spec is larger than the limit of ${MAX_RECORD_BYTES >> 10} KiB.`, {
    hint: "Keep large values in a ConfigMap, and refer to them with valueFrom.",
  });
}

function nameTakenError({ metadata: { name, namespace, labels } }: Service): UserError {
  const owningAgent = labels[OWNING_AGENT_LABEL];
  return new UserError(
    `The Service ${name}.${namespace} belongs to ${owningAgent ? `the agent in ${owningAgent}` : "someone else"}.`,
    {
      hint: owningAgent
        ? `Use that agent (agent.namespace: ${owningAgent} in your profile), or another name.`
        : "Choose another name.",
    },
  );
}

export type SandboxOwnerService = OwnerService<SandboxRecord>;

/** Whether an apply of the sandbox is in progress. */
export function isLeased({ lease }: SandboxRecord): boolean {
  return lease !== undefined && Date.parse(lease.until) > Date.now();
}

export function sandboxExpiry({ applied, createdAt }: SandboxRecord): Date | undefined {
  return applied && expiryOf(applied.spec.ttl, { createdAt, updatedAt: applied.updatedAt });
}

/** Whether the sandbox was deleted or has expired. It does not expire during an apply, which may extend its TTL. */
export function isBeingDeleted(record: SandboxRecord): boolean {
  return (
    record.ending !== undefined || (!isLeased(record) && (sandboxExpiry(record)?.getTime() ?? Infinity) <= Date.now())
  );
}

/** Returns the applied sandbox, or undefined if nothing of it should exist in this owner Service's namespace. */
export function desiredState({ namespace, record }: SandboxOwnerService): AppliedSandbox | undefined {
  return !isBeingDeleted(record) && record.applied?.namespaces.includes(namespace) ? record.applied : undefined;
}

/** A sandbox has a record in each namespace that it uses. This returns the one that was applied most recently. */
export function latestRecord(owners: SandboxOwnerService[]): SandboxRecord | undefined {
  const appliedAt = ({ record }: SandboxOwnerService): string => record.applied?.updatedAt ?? "";
  return owners.toSorted((a, b) => appliedAt(a).localeCompare(appliedAt(b))).at(-1)?.record;
}

export function hasGroupExpired(group: RouteGroupRecord): boolean {
  return (expiryOf(group.spec.ttl, group)?.getTime() ?? Infinity) <= Date.now();
}
