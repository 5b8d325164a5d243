import { randomInt } from "node:crypto";
import type * as v from "valibot";
import { KEEPER_LABEL, ROLE_LABEL } from "../../shared/kube/agent-pod.ts";
import { SERVICES, type Service } from "../../shared/kube/objects.ts";
import { recordName, SANDBOX_LABEL } from "../../shared/protocol/sandbox/names.ts";
import { RECORD_ANNOTATION, recordIn } from "../../shared/protocol/sandbox/record.ts";
import { despiteConflicts } from "../../shared/resources/intercept/writes.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import type { Setting } from "../setting.ts";
import type { View } from "../view.ts";

export interface Anchor<T> {
  namespace: string;
  uid: string;
  record: T;
}

type Role = "sandbox" | "routegroup" | "preview";

interface Stored {
  name: string;
  revision: number;
  createdAt: string;
}

const MOST_RECORDS = 500;
/** Half of what Kubernetes allows in an object's annotations. */
const MOST_RECORD_BYTES = 128 << 10;
/** How long our own write stands in for a watch that has not shown it. */
const OWN_WRITE_MS = 60_000;
const KEY_ALPHABET = "bcdfghjkmnpqrstvwxz23456789";

export function newRoutingKey(): string {
  return Array.from({ length: 12 }, () => KEY_ALPHABET[randomInt(KEY_ALPHABET.length)]).join("");
}

/** This agent's stored sandboxes, groups or links. Reads come from the watch, but never lag behind our own writes. */
export class Records<T extends Stored> {
  readonly #setting: Setting;
  readonly #view: View;
  readonly #role: Role;
  readonly #schema: v.GenericSchema<unknown, T>;
  readonly #parsed = new WeakMap<Service, Anchor<T> | undefined>();
  /** By uid. Without an anchor, it was deleted. */
  readonly #written = new Map<string, { anchor: Anchor<T> | undefined; until: number }>();

  constructor(setting: Setting, view: View, role: Role, schema: v.GenericSchema<unknown, T>) {
    this.#setting = setting;
    this.#view = view;
    this.#role = role;
    this.#schema = schema;
  }

  /** Oldest first. */
  all(): Anchor<T>[] {
    const watched = this.#view.everyService().flatMap((service) => this.#read(service) ?? []);
    const anchors = new Map(watched.map((anchor) => [anchor.uid, anchor]));
    for (const [uid, { anchor, until }] of this.#written) {
      const isShown = anchor && (anchors.get(uid)?.record.revision ?? -1) >= anchor.record.revision;
      if (isShown || until < performance.now()) this.#written.delete(uid);
      else if (anchor) anchors.set(uid, anchor);
      else anchors.delete(uid);
    }
    const age = ({ record }: Anchor<T>): string => `${record.createdAt} ${record.name}`;
    return [...anchors.values()].sort((a, b) => (age(a) < age(b) ? -1 : 1));
  }

  named(name: string): Anchor<T>[] {
    return this.all().filter(({ record }) => record.name === name);
  }

  /** As the API server has them now, for a decision that cannot be taken back. */
  async fresh(name: string): Promise<Anchor<T>[]> {
    const reads = this.named(name).map(async ({ namespace, uid }) => {
      const service = await this.#setting.cluster.get(SERVICES, namespace, recordName(this.#role, name));
      if (service?.metadata.uid !== uid) this.#remember(uid, undefined);
      return (service && this.#read(service)) ?? [];
    });
    return (await Promise.all(reads)).flat();
  }

  /** Stores what `change` makes of the present record. It may be called more than once. */
  write(namespace: string, name: string, change: (old: T | undefined) => Omit<T, "revision">): Promise<Anchor<T>> {
    const { cluster, pod } = this.#setting;
    const object = recordName(this.#role, name);
    return despiteConflicts(async () => {
      const old = await cluster.get(SERVICES, namespace, object);
      if (old && !this.#isOurs(old)) throw takenBy(old);
      if (!old && this.all().length >= MOST_RECORDS) {
        throw new UserError(`An agent keeps at most ${MOST_RECORDS} records of sandboxes, and as many route groups.`);
      }
      const before = old && recordIn(this.#schema, old);
      const annotations = {
        [RECORD_ANNOTATION]: fitting({ ...change(before), revision: (before?.revision ?? 0) + 1 }),
      };
      const labels = {
        [ROLE_LABEL]: this.#role,
        [KEEPER_LABEL]: pod.namespace,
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
      const anchor = { namespace, uid: service.metadata.uid, record: recordIn(this.#schema, service) };
      this.#remember(anchor.uid, anchor);
      return anchor;
    });
  }

  async remove({ namespace, uid, record }: Anchor<T>): Promise<void> {
    await this.#setting.cluster.delete(SERVICES, namespace, recordName(this.#role, record.name));
    this.#remember(uid, undefined);
  }

  #remember(uid: string, anchor: Anchor<T> | undefined): void {
    this.#written.set(uid, { anchor, until: performance.now() + OWN_WRITE_MS });
  }

  #isOurs({ metadata: { labels } }: Service): boolean {
    return labels[ROLE_LABEL] === this.#role && labels[KEEPER_LABEL] === this.#setting.pod.namespace;
  }

  /** A record that cannot be read is left alone, and so is a copy of one under another name. */
  #read(service: Service): Anchor<T> | undefined {
    if (!this.#isOurs(service)) return undefined;
    if (!this.#parsed.has(service)) {
      const { name, namespace, uid } = service.metadata;
      this.#parsed.set(service, undefined);
      try {
        const record = recordIn(this.#schema, service);
        if (name === recordName(this.#role, record.name)) this.#parsed.set(service, { namespace, uid, record });
      } catch (error) {
        this.#setting.log(messageOf(error));
      }
    }
    return this.#parsed.get(service);
  }
}

/** The record as text. Throws if it is too large to store. */
export function fitting(record: object): string {
  const text = JSON.stringify(record);
  if (Buffer.byteLength(text) <= MOST_RECORD_BYTES) return text;
  throw new UserError(`The spec is larger than the limit of ${MOST_RECORD_BYTES >> 10} KiB.`, {
    hint: "Keep large values in a ConfigMap, and refer to them with valueFrom.",
  });
}

function takenBy({ metadata: { name, namespace, labels } }: Service): UserError {
  const keeper = labels[KEEPER_LABEL];
  return new UserError(
    `The Service ${name}.${namespace} belongs to ${keeper ? `the agent in ${keeper}` : "someone else"}.`,
    {
      hint: keeper
        ? `Use that agent (agent.namespace: ${keeper} in your profile), or another name.`
        : "Choose another name.",
    },
  );
}
